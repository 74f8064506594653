//! Archives as released versions wrote them. They are never regenerated: every later version must restore them.

use std::sync::Arc;

use jiff::Timestamp;
use perdure_archive::target::Volume;
use perdure_archive::{Destination, Keys, LoadFrom, Repository, Target, Wanted, check_log};
use perdure_harness::{Kind, Reply, Server};

use crate::repository::{repository, restore};

#[tokio::test]
async fn format_1_is_restored() {
    let target: Arc<dyn Target> = Arc::new(Volume::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/format-1")));
    let repository = repository(&target, "shop", "carts");
    let catalog = repository.catalog().await.unwrap();
    let [first, second] = catalog.committed().collect::<Vec<_>>()[..] else { panic!("{catalog:?}") };
    assert_eq!(catalog.timelines[&first.timeline].parent, None);
    let branch = catalog.timelines[&second.timeline].parent.as_ref().unwrap();
    assert_eq!((&branch.timeline, &branch.cut, branch.backup.as_ref()), (&first.timeline, &first.cut, Some(&first.id)));

    for (wanted, greeting) in [(Wanted::Named(first.id.as_str()), "hello"), (Wanted::Latest, "hello again")] {
        let mut server = Server::new(Kind::Redis).with("appendonly", "yes");
        restore(&repository, wanted, server.dir()).await.unwrap();
        server.start();
        let mut client = server.client();
        assert_eq!(client.run("GET greeting"), Reply::bulk(greeting));
        assert_eq!(client.run("HGET cart:1 apples"), Reply::bulk("3"));
        assert_eq!(client.run("DBSIZE"), Reply::Integer(2));
    }
}

fn sample(path: &str) -> Repository {
    let target: Arc<dyn Target> = Arc::new(Volume::new(format!("{}/tests/{path}", env!("CARGO_MANIFEST_DIR"))));
    repository(&target, "shop", "carts")
}

/// The greeting in database 0 and the apples in database 3, in a stock Redis that starts from the restored log.
async fn greeting_and_apples(repository: &Repository, wanted: Wanted<'_>) -> [Reply; 2] {
    let server = Server::new(Kind::Redis).with("appendonly", "yes");
    let plan = repository.plan(wanted).await.expect("a plan can be made").expect("there is a backup");
    let destination = Destination::lock(server.dir(), LoadFrom::Log).expect("the directory is empty");
    let staged = repository.fetch(&plan, destination, |_| {}).await.expect("the restore succeeds");
    staged.publish().expect("the directory is still empty");
    assert!(!server.dir().join("dump.rdb").exists(), "the base alone must not pass for the data");
    let server = server.started();
    let mut client = server.client();
    let greeting = client.run("GET greeting");
    client.run("SELECT 3");
    [greeting, client.run("HGET cart:1 apples")]
}

#[tokio::test]
async fn shipped_log_is_restored_plain_with_a_key_and_with_a_passphrase() {
    let identity = Keys::from_identities(include_str!("../with-log/identity.txt")).unwrap();
    let passphrase = Keys::from_passphrases("only for this sample", &[]).unwrap();
    for (folder, keys) in [("plain", Keys::default()), ("encrypted", identity), ("passphrase", passphrase)] {
        let repository = sample(&format!("with-log/{folder}")).with_keys(keys);
        check_log(&repository.catalog().await.unwrap()).unwrap();
        let early = Wanted::Time(Timestamp::from_millisecond(1_798_109_223_664).unwrap());
        assert_eq!(greeting_and_apples(&repository, early).await, ["hello", "3"].map(Reply::bulk));
        assert_eq!(
            greeting_and_apples(&repository, Wanted::BeforeLastFlush).await,
            ["hello again", "4"].map(Reply::bulk)
        );
        assert_eq!(greeting_and_apples(&repository, Wanted::Latest).await[0], Reply::bulk("goodbye"));
    }
}

#[tokio::test]
async fn format_2_is_restored() {
    assert_eq!(greeting_and_apples(&sample("format-2"), Wanted::Latest).await, ["hello", "3"].map(Reply::bulk));
}
