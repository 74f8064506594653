//! The routes by which the operator and the other sidecars reach this pod's role.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use perdure_api::contract::role::{PEER_PATH, ROLE_PATH, SWITCHOVER_PATH, Switchover, SwitchoverRequest, TURN_PATH};
use perdure_election::{Member, Members, Reply};

use super::peers::Greeting;
use super::{Shared, election, member_of, state};

type Answer<T> = Result<Json<T>, (StatusCode, String)>;
type Context = State<Arc<Shared>>;

pub fn all(shared: Arc<Shared>) -> Router {
    Router::new()
        .route(ROLE_PATH, get(async |State(shared): Context| Json(state::describe(&shared))))
        .route(SWITCHOVER_PATH, post(switch_over))
        .route(PEER_PATH, post(answer))
        .route(TURN_PATH, post(turn))
        .with_state(shared)
}

async fn answer(State(shared): Context, Json(Greeting { address, hello }): Json<Greeting>) -> Answer<Reply> {
    shared.peers.learn(hello.report.member, address);
    let reply = shared.tell(|node, now| node.answer(&hello, now));
    reply.map(Json).ok_or((StatusCode::SERVICE_UNAVAILABLE, "this pod takes no part in an election".to_owned()))
}

async fn turn(State(shared): Context, Json(member): Json<Member>) -> Json<bool> {
    Json(shared.turn.grant(member, shared.now()))
}

async fn switch_over(State(shared): Context, Json(request): Json<SwitchoverRequest>) -> Answer<Switchover> {
    let cache = shared.cache_name();
    let named = request.to.iter().map(|pod| {
        member_of(&cache, pod).ok_or_else(|| (StatusCode::BAD_REQUEST, format!("{pod:?} is not a pod of {cache}")))
    });
    let heirs = if request.to.is_empty() { Members::ALL } else { named.collect::<Result<_, _>>()? };
    shared.tell(|node, now| node.switch_over(heirs, now));
    match election::await_heir(&shared, true).await {
        Ok(heir) => Ok(Json(Switchover { primary: shared.pod_name(heir.unwrap_or(shared.me)) })),
        Err(reason) => Err((StatusCode::CONFLICT, reason.to_owned())),
    }
}
