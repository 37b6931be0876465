//! The parts of the OpenAPI document that all routes share.

use serde_json::{Value, json};
use utoipa::{
    OpenApi, PartialSchema, ToSchema,
    openapi::{self, ArrayBuilder, ObjectBuilder, RefOr, Schema, Type},
};

use crate::{Problem, problem::MEDIA_TYPE};

/// The schema of a `SlotSet`.
pub struct Ranges;

impl ToSchema for Ranges {}

impl PartialSchema for Ranges {
    fn schema() -> RefOr<Schema> {
        let slot =
            ObjectBuilder::new().schema_type(Type::Integer).minimum(Some(0)).maximum(Some(16383));
        let range = ArrayBuilder::new().items(slot).min_items(Some(2)).max_items(Some(2));
        ArrayBuilder::new()
            .items(range)
            .description(Some("Ranges of slots, both ends included."))
            .examples([json!([[0, 99], [200, 200]])])
            .into()
    }
}

#[derive(OpenApi)]
#[openapi(info(title = "Slotwise", description = "The API of Slotwise's control plane."))]
struct Base;

/// Adds the title, the bearer token, and the problem document that any route may answer with.
pub fn complete(routes: openapi::OpenApi) -> Value {
    let mut document = json!(Base::openapi().merge_from(routes));
    let problem = json!({ MEDIA_TYPE: { "schema": { "$ref": "#/components/schemas/Problem" } } });
    let paths = document["paths"].as_object_mut().into_iter().flat_map(|paths| paths.values_mut());
    for operation in paths.filter_map(Value::as_object_mut).flat_map(|path| path.values_mut()) {
        let Some(responses) = operation["responses"].as_object_mut() else { continue };
        responses.insert("default".into(), json!({ "description": "The request was refused" }));
        for (_, response) in responses.iter_mut().filter(|(status, _)| status.as_str() >= "400") {
            response["content"] = problem.clone();
        }
    }
    document["components"]["schemas"]["Problem"] = json!(Problem::schema());
    document["components"]["securitySchemes"] =
        json!({ "admin_token": { "type": "http", "scheme": "bearer" } });
    document["security"] = json!([{}, { "admin_token": [] }]);
    document
}
