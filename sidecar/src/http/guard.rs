//! Admits a request that proves the control token, and signs the answer to one that is signed.

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use perdure_api::contract::signature;

use super::{Answer, View};
use crate::failover::answer_signed;

pub async fn admit(State(view): State<View>, request: Request, next: Next) -> Answer<Response> {
    let (token, key) = {
        let inputs = view.inputs.borrow();
        (inputs.control_token.clone(), inputs.own_key(&view.site))
    };
    let bearer = request.headers().get(header::AUTHORIZATION).and_then(|it| it.as_bytes().strip_prefix(b"Bearer "));
    if token.is_none_or(|token| signature::matches(bearer, &token)) {
        return Ok(next.run(request).await);
    }
    let answer = async { answer_signed(&key?, request, next).await }.await;
    answer.ok_or((StatusCode::UNAUTHORIZED, "this route needs the cache's control token".to_owned()))
}
