//! Extractors whose refusals are problem documents.

use axum::{
    body::Bytes,
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::Problem;

/// A JSON body. An empty one counts as `{}`. The content type is not looked at, so that a plain
/// `curl -d` works.
pub struct Body<T>(pub T);

pub struct Path<T>(pub T);

pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Send + Sync> FromRequest<S> for Body<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let bytes = Bytes::from_request(request, state)
            .await
            .map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))?;
        let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
        parse(if text.is_empty() { b"{}" } else { text }).map(Self)
    }
}

/// Reads a JSON object, naming the field at fault.
pub fn parse<T: DeserializeOwned>(text: &[u8]) -> Result<T, Problem> {
    // Serde would take an array for a struct, field by field.
    if !text.starts_with(b"{") {
        return Err(Problem::new(StatusCode::BAD_REQUEST, "the body must be a JSON object"));
    }
    match axum::Json::from_bytes(text) {
        Ok(axum::Json(value)) => Ok(value),
        Err(refusal) => {
            if let Ok(mut value) = serde_json::from_slice(text)
                && make_whole(&mut value)
            {
                return parse(value.to_string().as_bytes());
            }
            let text = refusal.body_text();
            let cause = without_logins(text.split_once(": ").map_or(&text, |(_, cause)| cause));
            Err(Problem::new(refusal.status(), format!("the body is not valid: {cause:.500}")))
        }
    }
}

/// JSON has one kind of number, so `5000.0` and `5e3` are integers too. Returns whether it found any.
fn make_whole(value: &mut Value) -> bool {
    let in_any = |found, value| make_whole(value) | found;
    match value {
        Value::Object(fields) => fields.values_mut().fold(false, in_any),
        Value::Array(items) => items.iter_mut().fold(false, in_any),
        Value::Number(number) if number.is_f64() => {
            // Beyond 2^53 the digits that were written are lost.
            let exact = |real: &f64| real.fract() == 0.0 && (0.0..2f64.powi(53)).contains(real);
            let whole = number.as_f64().filter(exact);
            whole.map(|real| *value = (real as u64).into()).is_some()
        }
        _ => false,
    }
}

/// Serde quotes a value that it finds in the wrong place, and that may be a server's URL.
fn without_logins(text: &str) -> String {
    match (text.find(['"', '`']), text.rfind('@')) {
        (Some(start), Some(end)) if start < end => format!("{}…{}", &text[..=start], &text[end..]),
        _ => text.into(),
    }
}

impl<T: DeserializeOwned + Send, S: Send + Sync> FromRequestParts<S> for Path<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        match axum::extract::Path::from_request_parts(parts, state).await {
            Ok(axum::extract::Path(value)) => Ok(Self(value)),
            Err(refusal) => Err(Problem::not_found(without_logins(&refusal.body_text()))),
        }
    }
}

impl<T: DeserializeOwned, S: Send + Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        match axum::extract::Query::try_from_uri(&parts.uri) {
            Ok(axum::extract::Query(value)) => Ok(Self(value)),
            Err(refusal) => Err(Problem::new(refusal.status(), refusal.body_text())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_number_may_be_written_as_a_fraction() {
        let read =
            |text: &str| parse::<std::collections::BTreeMap<String, Vec<u32>>>(text.as_bytes());
        assert_eq!(read(r#"{"a":[14.0,5e3]}"#).unwrap()["a"], [14, 5000]);
        assert!(read(r#"{"a":[1.0,1.5]}"#).unwrap_err().detail.contains("1.5"));
        assert!(
            parse::<std::collections::BTreeMap<String, u64>>(br#"{"a":18446744073709551616}"#)
                .is_err()
        );
    }

    #[test]
    fn a_refusal_names_the_field_but_no_password() {
        #[derive(Debug, serde::Deserialize)]
        struct Shard {
            #[serde(rename = "weight")]
            _weight: u32,
        }
        let problem = parse::<Shard>(br#"{"weight":"redis://:hunter2@cache:1"}"#).unwrap_err();
        assert_eq!(problem.status, 422);
        assert!(problem.detail.contains("weight") && !problem.detail.contains("hunter2"));
    }
}
