//! A request that carries credentials to a site with `+credentials` is passed on, and that is all.

use fareway_rig::files::{file, redirect};
use fareway_rig::{Client, Origin, Service, mirrors, page};
use futures_util::future::join_all;

use crate::SITE;

const PATHS: [&str; 6] = [
    "api/orders",
    "files/a.zip",
    "dists/s/InRelease",
    "dists/s/Packages.xz",
    "simple/a/",
    "a.html",
];
const CREDENTIALS: [(&str, &str); 4] =
    [("authorization", "Bearer a"), ("cookie", "s=1"), ("x-api-key", "a"), ("private-token", "a")];

#[tokio::test]
async fn every_answer_is_final_and_nothing_else_is_asked_whatever_the_path() {
    // Each replica but the first has the file, and there are enough of them for a survey.
    for status in [403, 404, 401, 429, 500, 503, 302] {
        let service = |n| match n {
            0 if status == 302 => Service::default().answering(|_| redirect("/login")),
            0 => Service::default().answering(move |_| page(status, "no")),
            _ => Service::delayed(20).answering(|request| file(request, "PK\0\0", 1)),
        };
        let origins = join_all((0..12).map(|n| Origin::start(service(n)))).await;
        let urls = origins.iter().map(Origin::url).chain(["+credentials".into()]);
        let proxy = mirrors(urls, "--pin none --hedge-budget 0").await;
        let mut refusals = 0;
        for (path, credential) in PATHS.iter().flat_map(|path| CREDENTIALS.map(|c| (path, c))) {
            let answer = Client::of(&proxy).get_with(&format!("{SITE}{path}"), &[credential]).await;
            refusals += usize::from(answer.status == status);
        }
        let seen = origins.iter().map(Origin::requests).sum::<usize>();
        assert!(refusals > 0 && refusals == origins[0].requests(), "{status}: {refusals}");
        assert_eq!(seen, PATHS.len() * CREDENTIALS.len(), "{status}");
    }
}

#[tokio::test]
async fn the_agents_own_requests_never_carry_the_users_credentials() {
    let start = || Origin::start(Service::default().answering(|_| redirect("/login")));
    let origins = [start().await, start().await];
    // The site's own address is among its mirrors, and so gets the user's requests whole.
    let name = origins[0].address();
    let site = format!("--site {name}={},{}", origins[0].url(), origins[1].url());
    let proxy = fareway_rig::client_agent(&site).await;
    for path in PATHS.repeat(3) {
        let headers = [CREDENTIALS[0], CREDENTIALS[1], ("x-users", "1")];
        Client::of(&proxy).get_with(&format!("http://{name}/{path}"), &headers).await;
    }
    let mut own = origins.iter().flat_map(Origin::seen).collect::<Vec<_>>();
    own.retain(|request| !request.headers().contains_key("x-users"));
    assert!(!own.is_empty());
    for request in own.iter().chain(&origins[1].seen()) {
        let has = |(name, _): &(&str, &str)| request.headers().contains_key(*name);
        assert!(!CREDENTIALS.iter().any(has), "{request:?}");
    }
}
