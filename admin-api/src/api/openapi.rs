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

/// Adds the title, the bearer token, and what holds for every route.
pub fn complete(routes: openapi::OpenApi) -> Value {
    let mut document = json!(Base::openapi().merge_from(routes));
    document["components"]["schemas"]["Problem"] = json!(Problem::schema());
    document["components"]["securitySchemes"] =
        json!({ "admin_token": { "type": "http", "scheme": "bearer" } });
    document["security"] = json!([{}, { "admin_token": [] }]);
    let mut paths = document["paths"].take();
    for operation in members(&mut paths).flat_map(members) {
        describe_refusals(operation);
        describe_optional_input(operation, &document);
    }
    document["paths"] = paths;
    // utoipa does not say that an enum's object holds nothing but its variant.
    for variant in members(&mut document["components"]["schemas"]["Change"]["oneOf"]) {
        variant["additionalProperties"] = false.into();
    }
    mark_unsigned(&mut document);
    document
}

/// The values of an object or an array.
fn members(value: &mut Value) -> Box<dyn Iterator<Item = &mut Value> + '_> {
    match value {
        Value::Object(fields) => Box::new(fields.values_mut()),
        Value::Array(items) => Box::new(items.iter_mut()),
        _ => Box::new(std::iter::empty()),
    }
}

/// Any route may answer with a problem document.
fn describe_refusals(operation: &mut Value) {
    let Some(responses) = operation["responses"].as_object_mut() else { return };
    responses.insert("default".into(), json!({ "description": "The request was refused" }));
    for (_, response) in responses.iter_mut().filter(|(status, _)| status.as_str() >= "400") {
        response["content"] =
            json!({ MEDIA_TYPE: { "schema": { "$ref": "#/components/schemas/Problem" } } });
    }
}

/// No body counts as `{}`. A query parameter can be absent, but not null.
fn describe_optional_input(operation: &mut Value, document: &Value) {
    if let Some(body) = operation.get_mut("requestBody") {
        let name = body["content"]["application/json"]["schema"]["$ref"].as_str();
        let schema = name.and_then(|name| document.pointer(name.trim_start_matches('#')));
        body["required"] = schema.is_none_or(|schema| schema.get("required").is_some()).into();
    }
    for parameter in operation.get_mut("parameters").into_iter().flat_map(members) {
        if let Some(kinds) = parameter.pointer_mut("/schema/type").filter(|kinds| kinds.is_array())
        {
            *kinds = kinds[0].take();
        }
    }
}

/// utoipa gives unsigned numbers the signed formats, which end at half their range.
fn mark_unsigned(value: &mut Value) {
    if value["minimum"] == 0 && value.get("maximum").is_none() {
        let (format, maximum) = match value["format"].as_str() {
            Some("int32") => ("uint32", u32::MAX.into()),
            Some("int64") => ("uint64", u64::MAX),
            _ => return,
        };
        (value["format"], value["maximum"]) = (format.into(), maximum.into());
    }
    members(value).for_each(mark_unsigned);
}
