//! The archive of a cache whose primary changes.

use std::path::Path;
use std::time::SystemTime;

use crate::group::{Group, NAME, PODS, eventually, fill, holds, namespace, others};

fn objects_since(path: &Path, time: SystemTime) -> usize {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| objects_since(&entry.path(), time)).sum(),
        Err(_) => path.metadata().is_ok_and(|file| file.len() > 0 && file.modified().unwrap() > time).into(),
    }
}

#[test]
fn a_replica_takes_the_backup_and_the_log_follows_the_primary_until_every_volume_is_lost() {
    let Some(namespace) = namespace("archive") else { return };
    let s3 = namespace.cluster().start_s3();
    let folder = s3.create_bucket("backups");
    let bucket = namespace.s3_target(&s3);
    let targets = format!("[{{name: far, s3: {bucket}, schedule: '* * * * *', continuous: {{}}}}]");
    let spec = format!("{{instances: 3, replication: {{acknowledge: quorum}}, backup: {{targets: {targets}}}}}");
    let group = Group::start(&namespace, &spec);
    let has_logged = |pod: &str, text: &str| namespace.kubectl(&format!("logs {pod} -c sidecar")).contains(text);
    let old = group.settle();
    fill(&mut group.service.client(), "first", 2);
    eventually("a replica has taken a backup", || {
        others(old).into_iter().find(|pod| has_logged(pod, "holds 100 keys"))
    });

    // From here on, only the log can bring data to the archive.
    let applied = spec.replace("schedule: '* * * * *'", "schedule: '0 0 1 1 *'");
    namespace.apply_cache(NAME, &applied).wait_for_reason("Ready", "Serving");
    fill(&mut group.service.client(), "second", 2);
    let frozen = group.fault("freeze", "thaw", Some(&group.node_of(old)));
    let new = group.successor_of(old);
    drop(frozen);
    fill(&mut group.service.client(), "third", 2);
    eventually("the new primary ships the log", || has_logged(new, "shipping the log").then_some(()));
    assert!(!has_logged(new, "needs a new backup"), "the log in the archive has a gap");
    // The first of these may have been read from the log before the last keys were in it.
    let (since, mut client) = (SystemTime::now(), group.service.client());
    eventually("the archive has the last keys", || {
        client.run("INCR more");
        (objects_since(&folder, since) >= 3).then_some(())
    });

    namespace.kubectl("delete pvc,pods --selector perdure.dev/cache");
    assert_eq!(group.settle(), PODS[0]);
    for pod in PODS {
        let mut client = group.door_of(pod, 6379).client();
        assert!(["first", "second", "third"].iter().all(|prefix| holds(&mut client, prefix)), "{pod}");
    }
}
