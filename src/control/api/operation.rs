//! The declaration of a route. The router, the checks on a request and the OpenAPI document all
//! come from it.

use super::call::Call;
use super::dispatch::{Lane, Server};
use super::gate::Access;
use super::reply::{self, JSON, Problem, Reply};
use axum::http::{Method, StatusCode};
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Serialize;

pub type MakeSchema = fn(&mut SchemaGenerator) -> Schema;
type Handler = Box<dyn Fn(&Server, &Call) -> Result<Reply, Problem> + Send + Sync>;

/// A media type, and the schema of a body of that type.
#[derive(Clone, Copy)]
pub struct Content(pub &'static str, pub MakeSchema);

impl Content {
    pub fn of<T: JsonSchema>(media_type: &'static str) -> Self {
        Self(media_type, SchemaGenerator::subschema_for::<T>)
    }
}

/// It is in the path if the path names it, and otherwise in the query.
pub struct Parameter {
    pub name: &'static str,
    pub description: &'static str,
    pub schema: MakeSchema,
}

/// What a request to a route looks like, who may send it, and where it runs.
pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    pub access: Access,
    pub lane: Lane,
    pub parameters: Vec<Parameter>,
    pub body: Vec<Content>,
}

/// A route with its handler, and the response that this gives when it succeeds.
pub struct Operation {
    pub route: Route,
    pub status: StatusCode,
    pub description: &'static str,
    pub content: Vec<Content>,
    pub handler: Handler,
}

impl Route {
    /// A route for operators, in the ordinary lane.
    pub fn new(
        method: Method,
        path: &'static str,
        id: &'static str,
        summary: &'static str,
    ) -> Self {
        let (access, lane) = (Access::Operator, Lane::Ordinary);
        Self { method, path, id, summary, access, lane, parameters: Vec::new(), body: Vec::new() }
    }

    pub fn access(self, access: Access) -> Self {
        Self { access, ..self }
    }

    pub fn lane(self, lane: Lane) -> Self {
        Self { lane, ..self }
    }

    pub fn parameter<T: JsonSchema>(self, name: &'static str, description: &'static str) -> Self {
        self.parameter_with(name, description, SchemaGenerator::subschema_for::<T>)
    }

    pub fn parameter_with(
        mut self,
        name: &'static str,
        description: &'static str,
        schema: MakeSchema,
    ) -> Self {
        self.parameters.push(Parameter { name, description, schema });
        self
    }

    pub fn body(mut self, content: Content) -> Self {
        self.body.push(content);
        self
    }

    pub fn is_in_path(&self, parameter: &Parameter) -> bool {
        let named = |segment: &str| {
            segment.strip_prefix('{')?.strip_suffix('}').map(|name| name == parameter.name)
        };
        self.path.split('/').any(|segment| named(segment) == Some(true))
    }

    /// The names that the query may have.
    pub fn query(&self) -> impl Iterator<Item = &'static str> {
        let in_query = self.parameters.iter().filter(|parameter| !self.is_in_path(parameter));
        in_query.map(|parameter| parameter.name)
    }

    /// Answers 200, with the handler's value as JSON.
    pub fn json<T: Serialize + JsonSchema + 'static>(
        self,
        description: &'static str,
        handler: fn(&Server, &Call) -> Result<T, Problem>,
    ) -> Operation {
        self.reply(description, &[Content::of::<T>(JSON)], move |server, call| {
            reply::json(&handler(server, call)?)
        })
    }

    /// Answers 204 once the handler has made its change.
    pub fn change(self, handler: fn(&Server, &Call) -> Result<(), Problem>) -> Operation {
        let description = "The change is in force, and on disk if state is kept.";
        let operation = self.reply(description, &[], move |server, call| {
            handler(server, call).map(|()| reply::no_content())
        });
        Operation { status: StatusCode::NO_CONTENT, ..operation }
    }

    /// Answers 200, with a body that the handler makes itself.
    pub fn reply(
        self,
        description: &'static str,
        content: &[Content],
        handler: impl Fn(&Server, &Call) -> Result<Reply, Problem> + Send + Sync + 'static,
    ) -> Operation {
        Operation {
            route: self,
            status: StatusCode::OK,
            description,
            content: content.to_vec(),
            handler: Box::new(handler),
        }
    }
}
