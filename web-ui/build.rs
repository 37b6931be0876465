//! Rebuilds the crate when a file is added to the dashboard or changed.

fn main() {
    println!("cargo::rerun-if-changed=static");
}
