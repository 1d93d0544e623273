//! Files that describe each other come from one fresh mirror.

use std::sync::Arc;

use bytes::Bytes;
use fareway_rig::files::{file, redirect};
use fareway_rig::{Client, Origin, Program, Seen, Service, mirrors, page, until};
use futures_util::future::join_all;
use http::Response;

/// For each package manager, its first index file and then the others.
const SNAPSHOTS: [&[&str]; 6] = [
    &["/dists/stable/InRelease", "/dists/stable/main/binary-all/Packages.xz"],
    &["/flat/Release", "/flat/Release.gpg", "/flat/Packages.gz", "/flat/Sources.gz"],
    &["/os/repodata/repomd.xml", "/os/repodata/repomd.xml.asc", "/os/repodata/primary.xml.gz"],
    &["/core/os/x86_64/core.db", "/core/os/x86_64/core.db.sig"],
    &["/main/x86_64/APKINDEX.tar.gz"],
    &["/r.git/info/refs", "/r.git/HEAD", "/r.git/objects/info/packs"],
];

/// A publication that is this many days old. Each file says which it is of.
fn publication(request: &Seen, days: u64) -> Response<Bytes> {
    match request.uri().path().contains("fareway-check") {
        true => page(404, ""),
        false => file(request, format!("\0{days}"), days),
    }
}

async fn mirror(delay: u64, days: u64) -> Origin {
    Origin::start(Service::delayed(delay).answering(move |request| publication(request, days)))
        .await
}

/// The age of the publication that `path` comes from, or else the status.
async fn age(proxy: &Program, path: &str) -> Result<u64, u16> {
    let answer = Client::of(proxy).get(&format!("http://site.test{path}")).await;
    if answer.status == 200 { Ok(answer.text()[1..].parse().unwrap()) } else { Err(answer.status) }
}

/// A fresh mirror that is slow to answer is found by a later update.
async fn until_fresh(proxy: &Program, root: &str, days: u64) {
    until("the newest index is served", async || age(proxy, root).await == Ok(days)).await;
}

#[tokio::test]
async fn every_tools_snapshot_comes_from_the_fresh_mirror_and_the_stale_one_is_named() {
    let stale = mirror(0, 30).await;
    let fresh = mirror(20, 0).await;
    for snapshot in SNAPSHOTS {
        let proxy = mirrors([stale.url(), fresh.url()], "-k 0").await;
        until_fresh(&proxy, snapshot[0], 0).await;
        for path in snapshot.repeat(4) {
            assert_eq!(age(&proxy, path).await, Ok(0), "{path}");
        }
        assert_eq!(
            proxy.replica(&stale.url()).await["set_aside"],
            "is stale: its index is 30 days behind"
        );
    }
}

#[tokio::test]
async fn each_repository_keeps_to_its_own_freshest_mirror() {
    let fresh_in = async |repository: &'static str| {
        let days = move |request: &Seen| u64::from(!request.uri().path().contains(repository));
        Origin::start(Service::default().answering(move |r| publication(r, days(r)))).await
    };
    let all = [fresh_in("core").await, fresh_in("extra").await];
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    until_fresh(&proxy, "/core.db", 0).await;
    until_fresh(&proxy, "/extra.db", 0).await;
    for path in ["/core.db", "/extra.db", "/core.db.sig", "/extra.db.sig"].repeat(3) {
        assert_eq!(age(&proxy, path).await, Ok(0), "{path}");
    }
}

#[tokio::test]
async fn a_new_publication_is_found_and_an_older_index_never_follows_it() {
    let near = mirror(0, 9).await;
    let mut far = mirror(20, 9).await;
    let proxy = mirrors([near.url(), far.url()], "").await;
    let root = SNAPSHOTS[0][0];
    assert_eq!(age(&proxy, root).await, Ok(9));
    far.change(|service| service.responder = Arc::new(|request| publication(request, 0)));
    until_fresh(&proxy, root, 0).await;
    far.stop().await;
    let answer = Client::of(&proxy).get(&format!("http://site.test{root}")).await;
    assert!(answer.status == 502 && answer.text().contains("9 days behind"), "{}", answer.text());
    near.change(|service| service.responder = Arc::new(|request| publication(request, 0)));
    assert_eq!(age(&proxy, root).await, Ok(0));
}

#[tokio::test]
async fn the_pin_leaves_a_mirror_that_starts_to_refuse() {
    let all = [mirror(0, 0).await, mirror(0, 0).await];
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    let first = Client::of(&proxy).get("http://site.test/dists/stable/InRelease").await;
    let pinned = all.iter().find(|mirror| first.header("x-origin") == mirror.address().to_string());
    pinned.unwrap().change(|service| service.responder = Arc::new(|_| page(403, "")));
    for path in SNAPSHOTS[0].repeat(3) {
        assert_eq!(age(&proxy, path).await, Ok(0), "{path}");
    }
}

#[tokio::test]
async fn a_signature_comes_from_the_same_publication_or_not_at_all() {
    let unsigned =
        |r: &Seen| if r.uri().path().ends_with(".sig") { page(404, "") } else { publication(r, 0) };
    let old = mirror(0, 1).await;
    let mut new = Origin::start(Service::default().answering(unsigned)).await;
    let proxy = mirrors([old.url(), new.url()], "").await;
    until_fresh(&proxy, "/core.db", 0).await;
    assert_eq!(age(&proxy, "/core.db.sig").await, Err(404));
    new.stop().await;
    assert_eq!(age(&proxy, "/core.db.sig").await, Err(502));

    let mut twins = [mirror(0, 0).await, mirror(0, 0).await];
    let proxy = mirrors(twins.iter().chain([&old]).map(Origin::url), "-k 0").await;
    until_fresh(&proxy, "/core.db", 0).await;
    let served = Client::of(&proxy).get("http://site.test/core.db").await;
    let pinned =
        twins.iter_mut().find(|twin| served.header("x-origin") == twin.address().to_string());
    pinned.unwrap().stop().await;
    assert_eq!(age(&proxy, "/core.db.sig").await, Ok(0));
}

#[tokio::test]
async fn a_mirror_that_redirects_is_judged_by_where_that_leads() {
    for (stored, direct) in [(30, 0), (0, 30)] {
        let store = mirror(0, stored).await;
        let url = store.url();
        let forward = move |request: &Seen| redirect(format!("{url}{}", request.uri()));
        let all =
            [Origin::start(Service::default().answering(forward)).await, mirror(0, direct).await];
        let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
        let status = async |path: &str| {
            Client::of(&proxy).get(&format!("http://site.test{path}")).await.status
        };
        let expected = if stored == 0 { 302 } else { 200 };
        until("the fresh one serves", async || status(SNAPSHOTS[0][0]).await == expected).await;
        for path in SNAPSHOTS[0].repeat(6) {
            assert_eq!(status(path).await, expected, "{path}");
        }
    }
}

#[tokio::test]
async fn a_damaged_index_is_not_taken_for_the_newest() {
    const RELEASE: &str = "Date: Mon, 01 Jan 2024 00:00:00 UTC\n";
    let holding = async |content: &'static str, days| {
        let answer = move |r: &Seen| {
            if r.uri() == "/Release" { file(r, content, days) } else { page(404, "") }
        };
        Origin::start(Service::default().answering(answer)).await
    };
    let sound = holding(RELEASE, 9).await;
    for junk in ["", "No space left on device"] {
        let damaged = holding(junk, 0).await;
        let proxy = mirrors([damaged.url(), sound.url()], "-k 0").await;
        let release = async || Client::of(&proxy).get("http://site.test/Release").await.text();
        until("the sound one serves", async || release().await == RELEASE).await;
        for _ in 0..10 {
            assert_eq!(release().await, RELEASE);
        }
    }
}

#[tokio::test]
async fn one_fresh_mirror_among_many_is_found() {
    let mut all = join_all((0..25).map(|_| mirror(0, 30))).await;
    all.push(mirror(20, 0).await);
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    until_fresh(&proxy, "/core.db", 0).await;
    assert_eq!(age(&proxy, "/core.db").await, Ok(0));
}
