//! `/openapi.json`, made from the route table and the types of its bodies.

use baton_shared::{Span, Status, VERSION, api};
use serde_json::{Map, Value, json};

use super::{
    access::{Need, with_manage},
    route_builder::{Route, Schemas, Shape, list_of, shape},
};

pub fn document(routes: Vec<Route>) -> Value {
    let (mut paths, mut schemas) = (Map::new(), Schemas::new());
    for route in routes {
        paths.entry(route.path).or_insert_with(|| json!({}))[route.method.as_str().to_lowercase()] =
            operation(&route, &mut schemas);
    }
    let mut document = json!({
        "openapi": "3.1.0",
        "info": {"title": "Baton", "version": VERSION, "description": "Submit, follow and manage tasks."},
        "paths": paths,
        "components": {
            "schemas": schemas.into_iter().collect::<std::collections::BTreeMap<_, _>>(),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    });
    loosen(&mut document);
    document
}

/// An optional field is described as one of its type and null, and a null that can be any JSON is both.
fn loosen(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(loosen),
        Value::Object(members) => {
            members.remove("oneOf").map(|choices| members.insert("anyOf".to_owned(), choices));
            members.values_mut().for_each(loosen);
        }
        _ => {}
    }
}

fn operation(route: &Route, schemas: &mut Schemas) -> Value {
    let mut content = |kind: &str, shapes: &[Shape]| {
        let schema = match shapes {
            [] => json!({"type": "string"}),
            [shape] => shape(schemas),
            _ => json!({"oneOf": shapes.iter().map(|shape| shape(schemas)).collect::<Vec<_>>()}),
        };
        json!({kind: {"schema": schema}})
    };
    let problem = content("application/problem+json", &[shape::<api::Problem>]);
    let mut responses = json!({
        "4XX": {"description": "Refused; `detail` names the field and the cause.", "content": problem},
        "503": {"description": "The database or the leading manager is not available.", "content": problem},
    });
    for status in route.statuses {
        responses[status.to_string()] = match status {
            204 => json!({"description": "Done."}),
            201 => json!({"description": "Created.", "content": content(route.content_type, &route.reply)}),
            _ => json!({"description": "Done.", "content": content(route.content_type, &route.reply)}),
        };
    }
    let words =
        route.path.split('/').filter(|word| !matches!(*word, "" | "v1")).map(|word| word.trim_matches(['{', '}']));
    let id = words.fold(route.method.as_str().to_lowercase(), |id, word| format!("{id}_{}", word.replace('.', "_")));
    let mut operation = json!({"operationId": id, "summary": route.summary, "responses": responses});
    if !route.body.is_empty() {
        let is_required = !route.path.ends_with("/retry");
        operation["requestBody"] =
            json!({"required": is_required, "content": content("application/json", &route.body)});
    }
    operation["security"] = match route.need {
        Need::Nothing => json!([]),
        Need::MainToken => json!([{"token": []}]),
        Need::AnyOf(scopes) => with_manage(scopes).iter().map(|scope| json!({"token": [scope]})).collect(),
        Need::Everywhere(scope) => with_manage(&[scope]).iter().map(|scope| json!({"token": [scope]})).collect(),
    };
    let in_path = route.path.split('/').filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
    let in_path = in_path.map(
        |name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string", "minLength": 1}}),
    );
    operation["parameters"] = in_path.chain(route.query.iter().map(|name| parameter(name, schemas))).collect();
    operation
}

fn parameter(name: &str, schemas: &mut Schemas) -> Value {
    let (schema, description) = match name {
        "wait" => (shape::<Span>(schemas), "How long to wait for it, up to 5 minutes."),
        "status" => (list_of::<Status>(schemas), "Any of these."),
        "limit" => (json!({"type": "integer", "minimum": 1, "maximum": 1000, "default": 100}), "The most to list."),
        "cursor" => (json!({"type": "string"}), "The `next` of the page before."),
        "brief" => (json!({"type": "boolean"}), "Leave out large params, `kws` and results."),
        "name" => (
            json!({"type": "string"}),
            "The name that a function receives it by. A repeat with the same `Idempotency-Key` header counts once.",
        ),
        "view" => (json!({"enum": ["summary", "full"]}), "`summary` is the same as `brief`."),
        "range" => (shape::<api::Range>(schemas), "How far back to go."),
        "q" => (json!({"type": "string"}), "Text in its id, params, `kws`, `meta`, description or error."),
        "after" | "before" => {
            (shape::<api::Past>(schemas), "When it was submitted: a time, or `2h` for that long ago.")
        }
        "failed_after" => (shape::<api::Past>(schemas), "When it got its error: a time, or `2h` for that long ago."),
        "unclaimed" | "unread" => (json!({"type": "boolean"}), "Only those that are."),
        _ => (json!({"type": "string"}), "Only those that have this."),
    };
    json!({"name": name, "in": "query", "schema": schema, "description": description})
}
