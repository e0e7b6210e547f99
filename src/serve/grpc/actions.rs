//! The ActionCache service.

use bazel_remote_apis::build::bazel::remote::execution::v2::action_cache_server::ActionCache;
use bazel_remote_apis::build::bazel::remote::execution::v2::{
    ActionResult, Digest, GetActionResultRequest, UpdateActionResultRequest,
};
use tonic::Request;

use super::{Reply, Services, check_digest_function, reply, ticket_of};
use crate::facets::cache::{BlobId, Key, Kind};
use crate::serve::admission::check_name;
use crate::serve::offload::{REQUESTS, offload};
use crate::serve::refusal::{Answer, Cause, Refusal};

fn key_of(instance: &str, action: Option<&Digest>, function: i32) -> Answer<Key> {
    check_digest_function(function)?;
    check_name("the instance's name", instance)?;
    Ok(Key::action(instance, BlobId::required(action)?.hash))
}

#[async_trait::async_trait]
impl ActionCache for Services {
    async fn get_action_result(&self, request: Request<GetActionResultRequest>) -> Reply<ActionResult> {
        let (ticket, request, cache) = (ticket_of(&request), request.into_inner(), self.0.cache.clone());
        let key = key_of(&request.instance_name, request.action_digest.as_ref(), request.digest_function)?;
        ticket.room_to_send(cache.known(key).map_or(0, |value| value.size() as usize)).await?;
        let found = offload(&REQUESTS, move || cache.action(key)).await?.and_then(|(_, result)| result);
        self.0.metrics.count_lookup(Kind::Actions, found.is_some());
        reply(found.ok_or_else(|| Cause::NotFound.because("the cache has no result of this action"))?)
    }

    async fn update_action_result(&self, request: Request<UpdateActionResultRequest>) -> Reply<ActionResult> {
        let (request, cache) = (request.into_inner(), self.0.cache.clone());
        let key = key_of(&request.instance_name, request.action_digest.as_ref(), request.digest_function)?;
        let result = request.action_result.ok_or_else(|| Cause::BadInput.because("the result is missing"))?;
        let stored = offload(&REQUESTS, move || cache.put_result(key, &result).map(|()| result));
        reply(stored.await.map_err(Refusal::naming_blobs)?)
    }
}
