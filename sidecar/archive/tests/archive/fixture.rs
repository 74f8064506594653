//! An archive in format 1, as the first release wrote it. It is never regenerated: every later version must restore it.

use std::sync::Arc;

use perdure_archive::target::Volume;
use perdure_archive::{Target, Wanted};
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
