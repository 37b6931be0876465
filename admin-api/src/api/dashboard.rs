//! Serves the dashboard's files.

use axum::{
    http::{Method, Uri, header},
    response::{IntoResponse, Response},
};

/// `None` if the path is not one of its files.
pub fn serve(method: &Method, uri: &Uri) -> Option<Response> {
    let file = slotwise_web_ui::file(uri.path())
        .filter(|_| matches!(*method, Method::GET | Method::HEAD))?;
    Some(([(header::CONTENT_TYPE, file.media_type)], file.bytes).into_response())
}
