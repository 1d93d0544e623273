//! Ordinary mirrors: missing files, pinned paths and sticky sessions.

use std::collections::HashSet;

use fareway_rig::load::closed_loop;
use fareway_rig::{Client, Origin, Service, client_agent, fixed_pool, mirrors, page};
use futures_util::future::join_all;

use crate::SITE;

async fn answerers(client: &Client, target: &str) -> HashSet<String> {
    closed_loop(client, target, 40, 4)
        .await
        .assert_no_failure()
        .0
        .iter()
        .map(|sample| sample.origin.clone())
        .collect()
}

#[tokio::test]
async fn a_file_that_one_mirror_lacks_comes_from_another_and_a_missing_one_costs_bounded_tries() {
    let lacking = || Origin::start(Service::default().answering(|_| page(404, "none")));
    let stale = lacking().await;
    let fresh = Origin::start(Service::delayed(5)).await;
    let proxy = mirrors([stale.url(), fresh.url()], "").await;
    assert_eq!(closed_loop(&Client::of(&proxy), SITE, 30, 1).await.share(&fresh), 1.0);

    let all = join_all((0..50).map(|_| lacking())).await;
    let proxy = mirrors(all.iter().map(Origin::url), "--hedge-budget 0").await;
    assert_eq!(Client::of(&proxy).get("http://site.test/pool/a.deb").await.text(), "none");
    let gets = all.iter().flat_map(Origin::seen).filter(|request| request.method() == "GET");
    assert_eq!(gets.count(), 32);
}

#[tokio::test]
async fn index_files_come_from_one_mirror_until_it_fails() {
    let mut origins = join_all((0..3).map(|_| Origin::start(Service::default()))).await;
    let proxy = mirrors(origins.iter().map(Origin::url), "-k 0").await;
    let client = Client::of(&proxy);
    let index = "http://site.test/dists/stable/InRelease";
    client.get(index).await;
    let pinned = answerers(&client, index).await;
    assert_eq!(
        (pinned.len(), answerers(&client, "http://site.test/pool/a.deb").await.len()),
        (1, 3)
    );
    origins
        .iter_mut()
        .find(|origin| pinned.contains(&origin.address().to_string()))
        .unwrap()
        .stop()
        .await;
    client.get(index).await;
    assert_eq!(answerers(&client, index).await.len(), 1);
}

#[tokio::test]
async fn a_site_can_ask_for_its_sessions_to_stay_where_they_began() {
    let pool = fixed_pool([(); 3].map(|()| (Service::default(), "--sticky"))).await;
    let proxy = client_agent("-k 0 --confirm-every 100ms").await;
    let client = Client::of(&proxy);
    client.get_with(&pool[0].url(), &[("cookie", "session=1")]).await;
    for _ in 0..10 {
        assert_eq!(
            answerers(&client, &pool[0].url()).await,
            HashSet::from([pool[0].origin.address().to_string()])
        );
    }
    let proxy =
        mirrors(pool.iter().map(|replica| replica.url()).chain(["+sticky".into()]), "-k 0").await;
    assert_eq!(answerers(&Client::of(&proxy), SITE).await.len(), 1);
}

#[tokio::test]
async fn the_pac_file_names_only_replicated_sites() {
    let proxy = mirrors(["http://m.test".into()], "").await;
    let script = Client::of(&proxy).get("/proxy.pac").await.text();
    assert!(
        script.contains(r#"{"site.test":true}"#)
            && script.contains(&format!("PROXY {}", proxy.address)),
        "{script}"
    );
    assert!(!Client::of(&proxy).get("/proxy.pac?all").await.text().contains("replicated"));
}
