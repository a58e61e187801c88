//! The OpenAPI 3.1 document, made from the routes' declarations and the types that they serialise.

use super::gate::Access;
use super::operation::{Content, Operation};
use super::reply::{PROBLEM, ProblemDocument};
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Value, json};

pub fn document(operations: &[Operation]) -> Value {
    let settings = SchemaSettings::draft2020_12().for_serialize();
    let settings = settings.with(|own| own.definitions_path = "/components/schemas".into());
    let schemas = &mut settings.into_generator();

    let mut paths = json!({});
    for operation in operations {
        let route = &operation.route;
        paths[route.path][route.method.as_str().to_lowercase()] = describe(operation, schemas);
    }

    let problem = json!({
        "description": "An error (RFC 9457). With Retry-After, nothing was done and the request may be repeated.",
        "content": content(&[Content::of::<ProblemDocument>(PROBLEM)], schemas),
    });
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "capcache",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "The API of a capcache appliance. Later versions may add fields and values, and remove none. The Unix socket needs no token.",
            "license": {"name": "Apache-2.0", "identifier": "Apache-2.0"},
        },
        "security": [{"token": []}, {}],
        "paths": paths,
        "components": {
            "securitySchemes": {
                "token": {"type": "http", "scheme": "bearer", "description": "The content of api.token_file."},
            },
            "responses": {"Problem": problem},
            "schemas": schemas.take_definitions(true),
        },
    })
}

fn describe(operation: &Operation, schemas: &mut SchemaGenerator) -> Value {
    let route = &operation.route;
    let mut success = json!({"description": operation.description});
    if !operation.content.is_empty() {
        success["content"] = content(&operation.content, schemas);
    }
    let problem = json!({"$ref": "#/components/responses/Problem"});
    let mut described = json!({
        "operationId": route.id,
        "summary": route.summary,
        "responses": {operation.status.as_str(): success, "4XX": problem, "5XX": problem},
    });

    if route.access == Access::Anyone {
        described["security"] = json!([]);
    }
    if !route.parameters.is_empty() {
        let parameters = route.parameters.iter().map(|parameter| {
            let in_path = route.is_in_path(parameter);
            json!({
                "name": parameter.name,
                "in": if in_path { "path" } else { "query" },
                "required": in_path,
                "description": parameter.description,
                "schema": (parameter.schema)(schemas),
            })
        });
        described["parameters"] = parameters.collect();
    }
    if !route.body.is_empty() {
        described["requestBody"] =
            json!({"required": true, "content": content(&route.body, schemas)});
    }
    described
}

fn content(bodies: &[Content], schemas: &mut SchemaGenerator) -> Value {
    let described =
        |Content(media_type, schema): &Content| (*media_type, json!({"schema": schema(schemas)}));
    bodies.iter().map(described).collect()
}
