//! The VolumesReady condition: every volume has room, and the size that the spec asks for.

use crate::conditions::Verdict;
use crate::controllers::cache::observation::Observation;
use crate::controllers::cache::storage::Resize;

pub fn verdict(seen: &Observation<'_>) -> Verdict {
    let full =
        seen.instances.iter().filter(|it| it.status().and_then(|status| status.disk).is_some_and(|disk| disk.full));
    let full: Vec<_> = full.map(|instance| instance.name()).collect();
    let resizes = seen.resizes.iter().map(|(Resize::Underway(message) | Resize::Refused(message))| message.as_str());
    let resizes = resizes.collect::<Vec<_>>().join("; ");
    if seen.resizes.iter().any(|resize| matches!(resize, Resize::Refused(_))) {
        Verdict::no("ResizeFailed", resizes)
    } else if !resizes.is_empty() {
        Verdict::no("Resizing", resizes)
    } else if !full.is_empty() {
        let advice = "raise spec.storage.size, and writes resume by themselves";
        Verdict::no("VolumeFull", format!("the volume of {} is full: {advice}", full.join(", ")))
    } else if seen.statuses().any(|status| status.disk.is_some()) {
        Verdict::yes("HasRoom", "no volume is full")
    } else {
        Verdict::unknown("NoReport", "no sidecar has reported on its volume")
    }
}

#[cfg(test)]
mod tests {
    use perdure_api::contract::control::Disk;

    use super::*;
    use crate::controllers::cache::fixtures::Scene;

    #[test]
    fn a_full_volume_is_named_with_the_remedy() {
        let mut scene = Scene::running("{instances: 3}");
        assert_eq!(verdict(&scene.seen()).holds(), Some(true));
        scene.status(2).disk = Some(Disk { full: true, ..Disk::default() });
        let full = verdict(&scene.seen());
        assert!(full.reason() == "VolumeFull" && full.message().contains("carts-2 is full: raise spec.storage.size"));
        let resizes = [Resize::Underway("a".into()), Resize::Refused("b".into())];
        assert_eq!(verdict(&Observation { resizes: &resizes[..1], ..scene.seen() }).reason(), "Resizing");
        assert_eq!(verdict(&Observation { resizes: &resizes, ..scene.seen() }).reason(), "ResizeFailed");
    }
}
