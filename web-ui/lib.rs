//! The dashboard's files, embedded as they are: there is no build step.

use include_dir::{Dir, include_dir};

static FILES: Dir<'_> = include_dir!("$CARGO_MANIFEST_DIR/static");

pub struct File {
    pub media_type: &'static str,
    pub bytes: &'static [u8],
}

/// The file at a URL's path.
pub fn file(path: &str) -> Option<File> {
    let name = if path == "/" { "index.html" } else { path.strip_prefix('/')? };
    let media_type = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => return None,
    };
    Some(File { media_type, bytes: FILES.get_file(name)?.contents() })
}

#[cfg(test)]
mod tests {
    use super::file;

    #[test]
    fn only_the_dashboards_own_files_are_found() {
        assert!(file("/").unwrap().bytes.starts_with(b"<!doctype html>"));
        for path in ["/../lib.rs", "/../static/index.html", "/missing.js", "/api/v1/topology", ""] {
            assert!(file(path).is_none(), "{path}");
        }
    }
}
