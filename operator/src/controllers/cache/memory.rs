//! Whether a new memory limit may be rolled out: the data must fit it, and the volumes must hold what it allows.

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::PodSpec;
use perdure_api::ValidCache;
use perdure_api::contract::client::SidecarError;
use perdure_api::contract::control::ServerState;
use perdure_api::contract::pod::SERVER_CONTAINER;
use perdure_api::contract::settings::default_maxmemory;

use super::blocked::Blocked;
use super::observe::Instance;
use super::observe::claims::bytes_of;
use super::restart::is_outdated;

/// The server's limit, or the largest number if it has none.
fn limit_in(pod: Option<&PodSpec>) -> u64 {
    let server = pod.and_then(|pod| pod.containers.iter().find(|container| container.name == SERVER_CONTAINER));
    server.and_then(|server| bytes_of(server.resources.as_ref()?.limits.as_ref()?.get("memory")?)).unwrap_or(u64::MAX)
}

/// A limit that the StatefulSet has already is not judged again, so a rollout that has begun is finished.
pub fn check(cache: &ValidCache, set: Option<&StatefulSet>, instances: &[Instance]) -> Result<(), Blocked> {
    let Some(limit) = cache.memory_limit else { return Ok(()) };
    let running = set.map(|set| limit_in(set.spec.as_ref().and_then(|spec| spec.template.spec.as_ref())));
    if running.is_some_and(|running| limit < running) {
        check_data(limit, instances)?;
    }
    // Without a set, pods mean that it is being made again.
    let is_raised = running.map_or(instances.is_empty(), |running| limit > running || running == u64::MAX);
    if is_raised { check_volumes(cache, limit, instances) } else { Ok(()) }
}

fn check_data(limit: u64, instances: &[Instance]) -> Result<(), Blocked> {
    let mut sizes = Vec::new();
    for instance in instances.iter().filter(|instance| instance.runs_a_server() && !instance.is_lost()) {
        let serving = instance.status().filter(|status| status.server == ServerState::Serving);
        match (serving.and_then(|status| status.memory), instance.sidecar_error()) {
            (Some(memory), _) => sizes.push(Some(memory.data_bytes)),
            // A pod of an older version will never tell.
            (None, Some(SidecarError::Unsigned)) => {}
            (None, _) => sizes.push(None),
        }
    }
    match sizes.iter().flatten().max() {
        Some(&data) if data > default_maxmemory(limit) => {
            Err(Blocked::MemoryLimitTooLow { data_mi: rough_mi(data), needed_mi: rough_mi(data / 3 * 4) })
        }
        None if !sizes.is_empty() => Err(Blocked::DataSizeUnknown),
        _ => Ok(()),
    }
}

fn check_volumes(cache: &ValidCache, limit: u64, instances: &[Instance]) -> Result<(), Blocked> {
    let (settings, persistence) = (&cache.settings, &cache.settings.persistence);
    let data = Some(settings.maxmemory_within(Some(limit))).filter(|max| *max > 0).unwrap_or(default_maxmemory(limit));
    let disks = instances.iter().filter_map(|instance| Some(instance.status()?.disk?.size_bytes));
    let is_persistent = persistence.appendonly || !persistence.save_points.is_empty();
    match disks.chain(cache.volume_size.bytes()).min() {
        Some(volume) if is_persistent && volume < data => {
            Err(Blocked::VolumeTooSmall { data_mi: data >> 20, volume_mi: volume >> 20 })
        }
        _ => Ok(()),
    }
}

/// Rounded up to four or five bits, so that a message does not change with every write.
fn rough_mi(bytes: u64) -> u64 {
    let mebibytes = bytes.div_ceil(1 << 20).max(1);
    mebibytes.next_multiple_of(1 << mebibytes.ilog2().saturating_sub(4))
}

/// While a lower limit is rolled out, the pods that still have the higher one must not outgrow it.
pub fn cap_during_rollout(cache: &mut ValidCache, instances: &[Instance]) {
    let is_higher =
        |instance: &Instance| cache.memory_limit.is_some_and(|new| limit_in(instance.pod().spec.as_ref()) > new);
    if instances.iter().any(|instance| is_higher(instance) && is_outdated(instance, cache)) {
        cache.settings.maxmemory_follows_limit = false;
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::control::{Disk, Memory};

    use super::*;
    use crate::controllers::cache::fixtures::{Scene, stateful_set, valid};

    fn limited(limit: &str, rest: &str) -> String {
        format!("{{instances: 3, resources: {{limits: {{memory: {limit}}}}}, {rest}}}")
    }

    /// A cache with 300Mi of data on volumes of 1Gi, whose limit is 512Mi.
    fn running() -> Scene {
        let mut scene = Scene::running(&limited("512Mi", ""));
        for index in 0..3 {
            scene.status(index).memory = Some(Memory { data_bytes: 300 << 20, ..Memory::default() });
            scene.status(index).disk = Some(Disk { size_bytes: 1 << 30, ..Disk::default() });
        }
        scene
    }

    fn verdict(scene: &Scene, spec: &str) -> String {
        let result = check(&valid(spec), Some(&scene.set), &scene.instances);
        result.map_or_else(|blocked| format!("{}: {blocked}", blocked.reason()), |()| "goes".into())
    }

    #[test]
    fn a_limit_is_lowered_only_as_far_as_the_data_fits() {
        let mut scene = running();
        assert_eq!(verdict(&scene, &limited("400Mi", "")), "goes");
        let refusal = verdict(&scene, &limited("384Mi", "maxmemory: 100Mi"));
        assert!(refusal.starts_with("MemoryLimitTooLow") && refusal.contains("at least 400Mi"), "{refusal}");
        (0..3).for_each(|index| scene.status(index).server = ServerState::Loading);
        assert!(verdict(&scene, &limited("400Mi", "")).starts_with("Applying"));
        (0..3).for_each(|index| scene.stop_server(index));
        assert_eq!(verdict(&scene, &limited("128Mi", "")), "goes", "nothing serves, so nothing is harmed");
    }

    #[test]
    fn a_rollout_that_has_begun_goes_on_with_the_lower_maxmemory_everywhere() {
        let (mut scene, mut lower) = (running(), valid(&limited("384Mi", "")));
        scene.set = stateful_set(&lower, "perdure:1");
        assert_eq!(verdict(&scene, &limited("384Mi", "")), "goes");
        cap_during_rollout(&mut lower, &scene.instances);
        assert_eq!(lower.settings.maxmemory_within(Some(512 << 20)), 288 << 20);
        let mut higher = valid(&limited("1Gi", ""));
        cap_during_rollout(&mut higher, &scene.instances);
        assert_eq!(higher.settings.maxmemory_within(Some(512 << 20)), 384 << 20);
    }

    #[test]
    fn a_limit_is_raised_only_once_the_volumes_can_hold_its_data() {
        let mut scene = running();
        assert_eq!(verdict(&scene, &limited("1Gi", "")), "goes");
        assert!(verdict(&scene, &limited("8Gi", "")).starts_with("VolumeTooSmall"));
        assert_eq!(verdict(&scene, &limited("8Gi", "maxmemory: 500Mi")), "goes");
        assert_eq!(
            verdict(&scene, &limited("8Gi", "persistence: {rdb: {savePoints: []}, aof: {enabled: false}}")),
            "goes"
        );
        (0..3).for_each(|index| scene.status(index).disk = Some(Disk { size_bytes: 24 << 30, ..Disk::default() }));
        assert_eq!(verdict(&scene, &limited("8Gi", "")), "goes");
        assert!(verdict(&scene, &limited("8Gi", "storage: {size: 1Gi}")).starts_with("VolumeTooSmall"));
    }

    #[test]
    fn a_new_cache_gets_a_volume_for_its_limit_and_is_refused_one_that_is_far_too_small() {
        let sizes = ["128Mi", "512Mi", "8Gi"].map(|limit| valid(&limited(limit, "")).volume_size.quantity().0);
        assert_eq!(sizes, ["1Gi", "2Gi", "24Gi"]);
        assert!(check(&valid(&limited("8Gi", "")), None, &[]).is_ok());
        assert!(check(&valid(&limited("8Gi", "storage: {size: 1Gi}")), None, &[]).is_err());
    }
}
