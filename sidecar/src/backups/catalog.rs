//! What a target holds, for those who cannot reach it themselves.

use perdure_api::contract::backups::TargetCatalog;
use perdure_api::contract::settings::Target;
use perdure_restore::{RestoreError, targets};

use crate::inputs::Inputs;

pub async fn read(inputs: &Inputs, target: &Target) -> TargetCatalog {
    let mut location = String::new();
    let catalog = async {
        let repository = targets::open_target(&inputs.settings.cache, target, &*inputs.resolver).await?;
        location = repository.location();
        Ok::<_, RestoreError>(repository.catalog().await?)
    };
    match catalog.await {
        Ok(catalog) => perdure_restore::catalog::list(&target.name, &catalog),
        Err(error) => {
            let (name, error) = (target.name.clone(), Some(error.to_string()));
            TargetCatalog { name, location, error, ..TargetCatalog::default() }
        }
    }
}
