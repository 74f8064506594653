//! Lists all of a cache's targets at once, so that a dead one keeps no other from answering.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use perdure_api::contract::settings::{Identity, Target};
use perdure_archive::{Catalog, Repository};
use perdure_restore::targets;
use tokio::time::{Instant, timeout_at};

use crate::Error;
use crate::inputs::Inputs;

/// Once one target has answered, the others get this long.
const GRACE: Duration = Duration::from_secs(15);

/// One target's archive of a cache.
pub struct Offer {
    pub repository: Repository,
    pub catalog: Catalog,
}

/// In the order of the targets.
pub async fn ask(inputs: &Inputs, cache: &Identity, limit: Option<Duration>) -> Vec<Result<Offer, Error>> {
    let read = async |target: &Target| {
        let repository = targets::open_target(cache, target, &*inputs.resolver).await?;
        Ok(Offer { catalog: repository.catalog().await?, repository })
    };
    let mut waiting = FuturesUnordered::new();
    for (index, target) in inputs.settings.targets.iter().enumerate() {
        let answer = read(target);
        waiting.push(async move { (index, answer.await) });
    }
    let silence = || Err(Error::OutOfReach("it did not answer in time".to_owned()));
    let mut offers: Vec<_> = inputs.settings.targets.iter().map(|_| silence()).collect();
    let mut deadline = limit.map(|limit| Instant::now() + limit);
    while let Some((index, offer)) = match deadline {
        Some(deadline) => timeout_at(deadline, waiting.next()).await.ok().flatten(),
        None => waiting.next().await,
    } {
        if offer.is_ok() {
            deadline.get_or_insert_with(|| Instant::now() + GRACE);
        }
        offers[index] = offer;
    }
    offers
}
