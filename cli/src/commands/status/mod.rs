//! `perdure status`: one screen about a cache.

mod losses;
mod overview;
mod screen;

use anyhow::Result;
use jiff::Timestamp;
pub use overview::Overview;
pub use screen::draw;

use crate::arguments::cache::{CacheChoice, Found};
use crate::cluster::{Cache, Instance};
use crate::output::structured::Output;
use crate::scope::Scope;

const EXAMPLES: &str = "Examples:
  kubectl perdure status carts -n shop
  perdure status --dir data -o json";

/// Show a cache's pods and backups, what is wrong, and what would be lost if it died now
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    #[command(flatten)]
    place: CacheChoice,
    #[command(flatten)]
    output: Output,
}

pub async fn run(args: Args, scope: &Scope) -> Result<()> {
    let overview = match args.place.find(scope).await? {
        Found::Cluster(cache) => observe(&cache).await?,
        Found::Local(sidecar) => {
            let instance =
                Instance { name: "local".into(), sidecar: Some(sidecar.status().await?), ..Instance::default() };
            Overview::new(None, vec![instance], Timestamp::now())
        }
    };
    args.output.print(&overview, draw(&overview))
}

pub async fn observe(cache: &Cache) -> Result<Overview> {
    Ok(Overview::new(Some(&cache.object), cache.instances().await?, Timestamp::now()))
}
