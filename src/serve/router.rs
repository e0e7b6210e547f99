//! Admits a request, and hands it to the protocol that it speaks.

use std::sync::Arc;

use http::header::CONTENT_TYPE;
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use super::refusal::Answer;
use super::{Capacity, Shared, grpc, web};

/// Each connection has its own.
pub(super) struct Router {
    pub(super) shared: Arc<Shared>,
    grpc: Arc<grpc::Services>,
    capacity: Capacity,
}

impl Router {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self {
            grpc: Arc::new(grpc::Services::new(&shared)),
            capacity: shared.capacity.for_connection(),
            shared,
        }
    }

    pub(super) async fn answer(&self, request: Request<Incoming>) -> Response<Body> {
        let content_type = request.headers().get(CONTENT_TYPE);
        let is_grpc = request.method() == http::Method::POST
            && content_type.is_some_and(|name| name.as_bytes().starts_with(b"application/grpc"));
        let response = match self.admit(request, is_grpc).await {
            Ok(response) => response,
            Err(refusal) if is_grpc => Status::from(refusal).into_http(),
            Err(refusal) => web::refuse(&refusal),
        };
        self.shared.metrics.count_response(&response, is_grpc);
        response
    }

    async fn admit(&self, request: Request<Incoming>, is_grpc: bool) -> Answer<Response<Body>> {
        // A load balancer has no token, and must be answered when the server is busiest.
        if request.uri().path() == "/healthz" {
            return web::health(&self.shared);
        }
        let needed =
            if is_grpc { grpc::right_for(request.uri().path()) } else { web::right_for(request.method()) };
        self.shared.access.read().check(request.headers(), needed)?;
        let ticket = Arc::new(self.capacity.admit()?);
        let response = if is_grpc {
            self.grpc.answer(request, ticket.clone()).await?
        } else {
            web::answer(&self.shared, request).await?
        };
        // The body keeps the ticket until it has been sent.
        Ok(response.map(|body| Body::new(body.map_err(move |status| (&ticket, status).1))))
    }
}
