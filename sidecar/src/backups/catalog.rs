//! What a target holds, for those who cannot reach it themselves.

use perdure_api::contract::backups::{Kept, ListedBackup, TargetCatalog};
use perdure_api::contract::settings::Target;
use perdure_archive::{Catalog, Entry};

use super::upkeep;
use crate::inputs::Inputs;
use crate::{Error, targets};

pub async fn read(inputs: &Inputs, target: &Target) -> TargetCatalog {
    let mut location = String::new();
    let catalog = async {
        let repository = targets::open_target(&inputs.settings.cache, target, &*inputs.resolver).await?;
        location = repository.location();
        Ok::<_, Error>(repository.catalog().await?)
    };
    match catalog.await {
        Ok(catalog) => list(&target.name, &catalog),
        Err(error) => {
            let (name, error) = (target.name.clone(), Some(error.to_string()));
            TargetCatalog { name, location, error, ..TargetCatalog::default() }
        }
    }
}

pub fn list(target: &str, catalog: &Catalog) -> TargetCatalog {
    let (name, location, windows) = (target.to_owned(), catalog.location.clone(), upkeep::windows(catalog));
    let mut listed = TargetCatalog { name, location, windows, ..TargetCatalog::default() };
    for (id, entry) in &catalog.backups {
        match entry {
            Entry::Committed(base) => listed.backups.push(ListedBackup {
                summary: targets::summary(base),
                keys: base.keys,
                timeline: base.timeline.to_string(),
                kept: catalog.remarks.get(id).and_then(|remarks| remarks.keep).map(|keep| Kept { until: keep.until }),
            }),
            Entry::Unusable(reason) => listed.unusable.push(format!("{id}: {reason}")),
            Entry::Uncommitted => {}
        }
    }
    listed
}
