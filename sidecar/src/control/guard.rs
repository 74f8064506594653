//! Admits a request that proves the control token, and signs the answer to one that is signed.

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use perdure_api::contract::signature::{self, PodKey};

use super::{Answer, View};

const MAX_REQUEST_BYTES: usize = 64 << 10;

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

/// `None` unless the request was signed for this very pod.
pub async fn answer_signed(key: &PodKey, request: Request, next: Next) -> Option<Response> {
    let (head, body) = request.into_parts();
    let given = head.headers.get(signature::HEADER)?.clone();
    let body = to_bytes(body, MAX_REQUEST_BYTES).await.ok()?;
    let signed = key.sign_request(head.method.as_str(), head.uri.path_and_query()?.as_str(), &body);
    if !signature::matches(Some(given.as_bytes()), &signed) {
        return None;
    }
    let (mut head, body) = next.run(Request::from_parts(head, Body::from(body))).await.into_parts();
    let body = to_bytes(body, usize::MAX).await.ok()?;
    let proof = key.sign_answer(&signed, head.status.as_u16(), &body);
    head.headers.insert(signature::HEADER, HeaderValue::try_from(proof).ok()?);
    Some(Response::from_parts(head, Body::from(body)))
}
