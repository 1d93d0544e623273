//! What the agent costs other people's mirrors.

use fareway_rig::files::{file, with_header};
use fareway_rig::repositories::{Session, load_of};
use fareway_rig::{Client, Origin, Service, mirrors, page};
use futures_util::future::join_all;

const SITE: &str = "http://site.test";

async fn healthy(count: u64) -> Vec<Origin> {
    join_all((0..count).map(|n| Origin::start(Service::delayed(n).answering(Session::answer))))
        .await
}

fn gets(all: &[Origin], part: &str) -> usize {
    all.iter().flat_map(Origin::seen).filter(|request| request.uri().path().contains(part)).count()
}

#[tokio::test]
async fn a_session_costs_ten_mirrors_at_most_half_again_what_it_costs_one() {
    for (session, at_once) in
        Session::ALL.into_iter().flat_map(|session| [(session, 1), (session, 16)])
    {
        let (alone, all) = (healthy(1).await, healthy(10).await);
        session.run(&Client::direct(alone[0].address()), "", at_once).await;
        let proxy = mirrors(all.iter().map(Origin::url), "").await;
        session.run(&Client::of(&proxy), SITE, at_once).await;
        let (own, least) = (load_of(&all), load_of(&alone));
        assert!(
            (0..2).all(|n| 2 * own[n] <= 3 * least[n]),
            "{session:?}, {at_once}: {own:?}, {least:?}"
        );
    }
}

#[tokio::test]
async fn a_routine_404_costs_three_requests_and_a_promised_package_is_looked_for_everywhere() {
    let all = healthy(30).await;
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    let get = async |path: &str| Client::of(&proxy).get(&format!("{SITE}{path}")).await.status;
    assert_eq!(get("/simple/a/").await, 200);
    for path in [
        "/simple/absent/",
        "/m/absent/@v/list",
        "/g/absent/1/a-1.pom",
        "/absent.txt",
        "/absent.db.sig",
    ] {
        let before = gets(&all, "absent");
        assert_eq!(get(path).await, 404);
        assert!((2..=3).contains(&(gets(&all, "absent") - before)), "{path}");
    }
    all[29].change(|service| *service = Service::default().answering(|r| file(r, "PK\0", 1)));
    for number in 0..3 {
        assert_eq!(get(&format!("/files/absent-{number}.whl")).await, 200);
    }
}

#[tokio::test]
async fn a_routine_404_does_not_wait_for_a_mirror_that_hangs() {
    let all = healthy(3).await;
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    assert_eq!(Client::of(&proxy).get(&format!("{SITE}/simple/a/")).await.status, 200);
    all[0].change(|service| service.distance = 10 * fareway_rig::PATIENCE);
    for _ in 0..10 {
        assert_eq!(Client::of(&proxy).get(&format!("{SITE}/simple/absent/")).await.status, 404);
    }
    assert!(gets(&all[..1], "absent") <= 1);
}

#[tokio::test]
async fn a_mirror_behind_a_cdn_that_asks_to_be_left_alone_is() {
    let busy = with_header(
        with_header(page(429, ""), "retry-after", "600"),
        "proxy-status",
        "cdn; error=http_request_denied",
    );
    let busy = Origin::start(Service::default().answering(move |_| busy.clone())).await;
    let good = Origin::start(Service::delayed(20).answering(Session::answer)).await;
    let proxy = mirrors([busy.url(), good.url()], "-k 0").await;
    for number in 0..30 {
        assert_eq!(Client::of(&proxy).get(&format!("{SITE}/pool/{number}.deb")).await.status, 200);
    }
    assert_eq!(proxy.replica(&busy.url()).await["set_aside"], "asked to be left alone for 600 s");
    assert_eq!(busy.requests(), 1);
}
