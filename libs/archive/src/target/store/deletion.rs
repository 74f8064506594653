//! Removes objects from a bucket, many in one request where the service can.

use futures::{StreamExt, stream};
use object_store::Error;
use object_store::path::Path;

use super::{Errand, Store, unless_missing};
use crate::target::Cause;
use crate::target::exchange::{Client, Purpose};
use crate::target::fault::{Fault, Reply, explain};

pub(in crate::target) async fn delete(store: &Store, name: &str) -> Result<(), Cause> {
    let outcomes = unless_missing(request(store, Purpose::Other, &[Path::parse(name)?]).await)?;
    outcomes.into_iter().flatten().flatten().next().map_or(Ok(()), Err)
}

/// For each name, why it is still there. `None` if they must be deleted one at a time.
pub(in crate::target) async fn delete_batch(
    store: &Store,
    names: &[String],
) -> Result<Option<Vec<Option<Cause>>>, Cause> {
    if names.len() < 2 || !store.dialect.traits().has_batches || store.findings.lock().refuses_batches {
        return Ok(None);
    }
    let paths = names.iter().map(Path::parse).collect::<Result<Vec<_>, _>>()?;
    match request(store, Purpose::DeleteBatch, &paths).await {
        Ok(outcomes) => Ok(Some(outcomes)),
        Err(error) if matches!(Fault::within(&*error), Some(Fault::Broken(_) | Fault::Silent(_))) => Err(error),
        Err(error) if Reply::within(&*error).is_some_and(Reply::is_throttling) => Err(error),
        // Some compatible servers have no such request. If the first object cannot go alone either, that is not why.
        Err(_) => {
            store.findings.lock().refuses_batches = delete(store, &names[0]).await.is_ok();
            Ok(None)
        }
    }
}

async fn request(store: &Store, purpose: Purpose, paths: &[Path]) -> Result<Vec<Option<Cause>>, Cause> {
    let request = |client: Box<dyn Client>| async move {
        let wanted = stream::iter(paths.to_vec()).map(Ok).boxed();
        let outcomes: Vec<_> = client.delete_stream(wanted).collect().await;
        let is_all = outcomes.len() == paths.len();
        let verdict = |outcome| match outcome {
            Ok(_) | Err(Error::NotFound { .. }) => Ok(None),
            Err(error) if !is_all || Fault::within(&error).is_some() => Err(error),
            Err(error) => refusal(&error).map(Some),
        };
        outcomes.into_iter().map(verdict).collect()
    };
    Ok(store.ask(Errand::lone(purpose), request).await?.value)
}

/// object_store gives the reply for one object of a batch only as text. One that may pass fails the batch, for a retry.
fn refusal(error: &Error) -> Result<Cause, Error> {
    let text = explain(error);
    let reason = text.split_once(" request failed for key ").and_then(|(_, rest)| rest.split_once(": "));
    let reason = reason.map_or(&*text, |(_, reason)| reason).to_owned();
    if ["code: 5", "code: 429", "code: InternalError", "code: SlowDown"].iter().any(|code| text.contains(code)) {
        return Err(Error::Generic { store: "batch", source: Fault::Broken(reason).into() });
    }
    Ok(Fault::Denied(reason).into())
}
