//! One entry of the route table: a handler, who may call it, and the types of its bodies.

use std::sync::Arc;

use axum::{
    handler::Handler,
    http::Method,
    routing::{MethodFilter, MethodRouter, on},
};
use serde_json::{Value, json};
use utoipa::{
    ToSchema,
    openapi::{RefOr, Schema},
};

use super::{Api, access::Need};

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub need: Need,
    pub summary: &'static str,
    /// Any other parameter is refused, since a misspelt filter would silently match everything.
    pub query: &'static [&'static str],
    /// The body is one of these.
    pub body: Vec<Shape>,
    pub statuses: &'static [u16],
    pub content_type: &'static str,
    /// The reply is one of these.
    pub reply: Vec<Shape>,
    pub handler: MethodRouter<Arc<Api>>,
}

pub fn route<T: 'static>(
    method: Method,
    path: &'static str,
    need: Need,
    handler: impl Handler<T, Arc<Api>>,
    summary: &'static str,
) -> Route {
    let handler = on(MethodFilter::try_from(method.clone()).unwrap_or(MethodFilter::GET), handler);
    let statuses: &[u16] = if method == Method::DELETE { &[204] } else { &[200] };
    Route {
        method,
        path,
        need,
        summary,
        query: &[],
        body: Vec::new(),
        statuses,
        content_type: "application/json",
        reply: Vec::new(),
        handler,
    }
}

impl Route {
    pub fn query(self, query: &'static [&'static str]) -> Self {
        Self { query, ..self }
    }

    pub fn takes(mut self, shape: Shape) -> Self {
        self.body.push(shape);
        self
    }

    pub fn gives(mut self, shape: Shape) -> Self {
        self.reply.push(shape);
        self
    }

    pub fn creates(self) -> Self {
        Self { statuses: &[200, 201], ..self }
    }

    pub fn content(self, content_type: &'static str) -> Self {
        Self { content_type, ..self }
    }
}

pub type Schemas = Vec<(String, RefOr<Schema>)>;

/// Adds the schemas that a body needs, and gives a reference to its own.
pub type Shape = fn(&mut Schemas) -> Value;

pub fn shape<T: ToSchema>(schemas: &mut Schemas) -> Value {
    T::schemas(schemas);
    schemas.push((T::name().into_owned(), T::schema()));
    json!({"$ref": format!("#/components/schemas/{}", T::name())})
}

pub fn list_of<T: ToSchema>(schemas: &mut Schemas) -> Value {
    json!({"type": "array", "items": shape::<T>(schemas)})
}
