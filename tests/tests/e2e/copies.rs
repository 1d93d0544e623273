//! When a request is sent twice. How soon that happens is tested in virtual time.

use std::collections::HashSet;
use std::sync::Arc;

use fareway_rig::load::{Traffic, closed_loop};
use fareway_rig::{
    Client, Origin, Program, Replica, Service, client_agent, fixed_pool, mirrors, ms, page, until,
};
use futures_util::future::join_all;
use parking_lot::Mutex;
use rustix::process::Signal;

use crate::SITE;

/// A client agent that has had quick answers from three replicas, and the site's address. With no
/// server agents it is given the web servers as mirrors.
async fn warm_site(service: Service, has_agents: bool) -> (Vec<Replica>, Program, String) {
    let pool = fixed_pool([(); 3].map(|()| (service.clone(), ""))).await;
    let (proxy, site) = match has_agents {
        true => (client_agent("").await, format!("{}/", pool[0].url())),
        false => (mirrors(pool.iter().map(|replica| replica.origin.url()), "").await, SITE.into()),
    };
    closed_loop(&Client::of(&proxy), &site, 100, 2).await.assert_no_failure();
    (pool, proxy, site)
}

fn runs(pool: &[Replica], prefix: &str) -> usize {
    let seen = pool.iter().flat_map(|replica| replica.origin.seen());
    seen.filter(|request| request.uri().path().starts_with(prefix)).count()
}

#[tokio::test]
async fn slow_requests_run_once_and_a_link_that_works_once_works() {
    for has_agents in [false, true] {
        let used = Arc::new(Mutex::new(HashSet::new()));
        let service = Service::default().answering(move |request| {
            let path = request.uri().path();
            let is_spent = path.starts_with("/once") && !used.lock().insert(path.to_owned());
            page(if is_spent { 410 } else { 200 }, "")
        });
        let (pool, proxy, site) = warm_site(service, has_agents).await;
        let links = (0..20).map(|n| Client::of(&proxy).fetch(&format!("{site}once/{n}?work=1500")));
        let statuses: Vec<u16> = join_all(links).await.iter().map(|answer| answer.status).collect();
        assert_eq!((statuses, runs(&pool, "/once")), (vec![200; 20], 20), "agents: {has_agents}");
    }
}

#[tokio::test]
async fn a_backend_whose_workers_are_all_busy_is_not_dead() {
    let (pool, proxy, site) = warm_site(Service { workers: 1, ..Service::default() }, true).await;
    let reports = (0..6).map(|n| Client::of(&proxy).fetch(&format!("{site}report/{n}?work=1500")));
    let statuses: Vec<u16> = join_all(reports).await.iter().map(|answer| answer.status).collect();
    assert_eq!((statuses, runs(&pool, "/report")), (vec![200; 6], 6));
}

#[tokio::test]
async fn a_frozen_mirror_is_left_for_another_unless_the_budget_is_nothing() {
    let good = Origin::start(Service::default()).await;
    let frozen = Origin::start(Service::delayed(600_000)).await;
    let urls = [frozen.url(), good.url()];
    let proxy = mirrors(urls.clone(), "").await;
    closed_loop(&Client::of(&proxy), SITE, 10, 1).await.assert_no_failure();
    assert_eq!((frozen.requests(), good.requests()), (1, 10));

    // Each of two new replicas is tried at once.
    let proxy = mirrors(urls, "--hedge-budget 0").await;
    let _requests: tokio::task::JoinSet<_> =
        (0..2).map(|_| Client::of(&proxy).fetch(SITE)).collect();
    until("it is found dead", async || proxy.replica(&frozen.url()).await["ejected"] == "silent")
        .await;
    assert_eq!(proxy.replica(&good.url()).await["requests"], 1);
}

#[tokio::test]
async fn a_frozen_replica_holds_up_nobody_and_gets_its_traffic_back_when_it_thaws() {
    let pool = fixed_pool([2, 60].map(|delay| (Service::delayed(delay), ""))).await;
    let proxy = client_agent("").await;
    // More users than the budget has copies saved up for.
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 30], &pool[0].url(), ms(100));
    until("the near replica is the favourite", async || {
        traffic.next(200).await.share(&pool[0].origin) > 0.8
    })
    .await;
    pool[0].agent.signal(Signal::STOP);
    until("it is ejected", async || proxy.replica(&pool[0].url()).await["ejected"] == "silent")
        .await;
    // This returns only once every request has been answered, which the frozen replica cannot do.
    traffic.stop().await.assert_no_failure();

    pool[0].agent.signal(Signal::CONT);
    let mut traffic = Traffic::start(&vec![Client::of(&proxy); 5], &pool[0].url(), ms(20));
    until("its traffic is back", async || traffic.next(100).await.share(&pool[0].origin) > 0.8)
        .await;
}

#[tokio::test]
async fn a_site_that_asks_for_hedges_keeps_to_its_budget_and_never_copies_a_post() {
    // A request is late at three times its usual time, and is copied only to a replica that would
    // answer sooner than that. At 100 ms, a starved machine's own delays do not reach so far.
    let origins = join_all([100, 100].map(|delay| Origin::start(Service::delayed(delay)))).await;
    let proxy = mirrors(
        origins.iter().map(Origin::url).chain(["+hedge".into()]),
        "--hedge-budget 0.02 -k 0",
    )
    .await;
    let client = Client::of(&proxy);
    let attempts = || origins.iter().map(Origin::requests).sum::<usize>();
    closed_loop(&client, SITE, 100, 4).await;
    let before = attempts();
    origins[0].change(|service| service.distance = ms(520));
    join_all((0..60).map(|_| client.get(SITE))).await;
    assert!((65..=72).contains(&(attempts() - before)), "{}", attempts() - before);

    origins.iter().for_each(|origin| origin.change(|service| service.distance = ms(1500)));
    assert_eq!(client.send("POST", SITE, &[], "").await.status, 200);
    assert_eq!(
        origins.iter().flat_map(Origin::seen).filter(|request| request.method() == "POST").count(),
        1
    );
}
