//! A rescuer keeps to the rules for shared caches (RFC 9111).

use std::sync::Arc;

use fareway_rig::files::{file, with_header};
use fareway_rig::{Client, Origin, Seen, Service, page, until};
use futures_util::future::join_all;

use crate::rescue_cache::{Rescued, community};

/// Answers with `status`, and with the headers that the query lists as `name=value&…`.
fn stating(status: u16, body: &'static str) -> impl Fn(&Seen) -> http::Response<bytes::Bytes> {
    move |request| {
        let mut response = page(status, body);
        for (name, value) in
            request.uri().query().unwrap_or_default().split('&').filter_map(|f| f.split_once('='))
        {
            response
                .headers_mut()
                .insert(name.parse::<http::HeaderName>().unwrap(), value.parse().unwrap());
        }
        response
    }
}

#[tokio::test]
async fn a_304_that_repeats_nothing_leaves_the_stored_headers() {
    let (registry, _rescuer) = community("").await;
    let answer = |request: &Seen| match request.headers().contains_key("if-modified-since") {
        true => page(304, ""),
        false => with_header(file(request, "body", 1), "cache-control", "max-age=0"),
    };
    let origin = Origin::start(Service::default().answering(answer)).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    for how in ["fwd=miss", "fwd=stale", "fwd=stale"] {
        let answer = Client::direct(site.alias).get("/page").await;
        assert_eq!((&*answer.text(), answer.header("cache-control")), ("body", "max-age=0"));
        assert!(answer.header("cache-status").contains(how), "{answer:?}");
    }
}

#[tokio::test]
async fn a_stale_response_is_served_only_as_it_allows() {
    let (registry, _rescuer) = community("").await;
    let origin = Origin::start(Service::default().answering(stating(200, "old"))).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let client = Client::direct(site.alias);
    let [if_error, meanwhile, strict, aged] = [
        "/?cache-control=max-age=0,stale-if-error=600",
        "/?cache-control=max-age=0,stale-while-revalidate=600",
        "/?cache-control=max-age=0,stale-if-error=600,must-revalidate",
        "/?cache-control=max-age=3600,stale-if-error=600&age=7200,0",
    ];
    for target in [if_error, meanwhile, strict, aged] {
        assert_eq!(client.get(target).await.text(), "old");
    }
    origin.change(|service| service.responder = Arc::new(stating(200, "new")));
    assert_eq!(client.get(meanwhile).await.text(), "old");
    until("it has been renewed", async || client.get(meanwhile).await.text() == "new").await;

    origin.change(|service| service.responder = Arc::new(|_| page(500, "broken")));
    for _ in 0..3 {
        assert_eq!(client.get(if_error).await.text(), "old");
    }
    assert_ne!(client.get(strict).await.text(), "old");
    assert_ne!(client.get(aged).await.text(), "old");
}

#[tokio::test]
async fn a_404_and_a_page_for_cdns_are_kept_until_a_post_passes_by() {
    let (registry, _rescuer) = community("").await;
    let origin = Origin::start(Service::default()).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let client = Client::direct(site.alias);
    for (status, target) in [
        (404, "/?cache-control=max-age=600"),
        (200, "/?cache-control=no-store&cdn-cache-control=max-age=600"),
    ] {
        origin.change(|service| service.responder = Arc::new(stating(status, "body")));
        let fetches = || origin.seen().iter().filter(|seen| seen.uri() == target).count();
        for expected in [1, 2] {
            for _ in 0..3 {
                assert_eq!(client.get(target).await.status, status);
            }
            assert_eq!(fetches(), expected);
            client.send("POST", target, &[], "a").await;
        }
    }
    let private = "/?cache-control=max-age=600&cdn-cache-control=private";
    assert_eq!([client.get(private).await.status, client.get(private).await.status], [200, 307]);
}

#[tokio::test]
async fn what_may_not_be_stored_goes_to_the_one_client_that_caused_its_fetch() {
    let (registry, _rescuer) = community("").await;
    let origin = Origin::start(Service::delayed(30)).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let client = Client::direct(site.alias);
    for (status, headers, is_passed_on) in [
        (200, "cache-control=no-store&clear-site-data=cookies", true),
        (200, "cache-control=private", true),
        (200, "vary=*", true),
        (202, "", true),
        (500, "", true),
        (200, "cache-control=private&set-cookie=a", false),
        (401, "www-authenticate=Basic", false),
        (403, "", false),
        (429, "", false),
    ] {
        origin.change(|service| service.responder = Arc::new(stating(status, "body")));
        let target = format!("/{status}?{headers}");
        let answers = join_all((0..5).map(|_| client.get(&target))).await;
        let passed: Vec<_> = answers.iter().filter(|answer| answer.status != 307).collect();
        let fetches = origin.seen().iter().filter(|seen| *seen.uri() == *target).count();
        assert_eq!(passed.len(), if is_passed_on { fetches } else { 0 }, "{target}");
        assert!(fetches > 0);
        for answer in passed {
            assert_eq!((answer.status, &*answer.text()), (status, "body"));
            assert!(!answer.headers.contains_key("clear-site-data"));
        }
    }
}

#[tokio::test]
async fn requests_that_differ_only_in_spelling_share_a_variant() {
    let (registry, _rescuer) = community("").await;
    let origin = Origin::start(Service::default().answering(stating(200, "body"))).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let client = Client::direct(site.alias);
    for (n, (name, first, second, is_shared)) in [
        ("Accept-Language", "en-GB, fr;q=0.5", &["EN-gb,fr; q=0.5"][..], true),
        ("Accept-Language", "en, fr", &["fr, en"], false),
        ("colour", "red, blue", &["red", "blue"], true),
        ("colour", "red", &["Red"], false),
        ("colour", "", &[], false),
    ]
    .into_iter()
    .enumerate()
    {
        let target = format!("/{n}?cache-control=max-age=600&vary={name}");
        client.get_with(&target, &[(name, first)]).await;
        let headers: Vec<_> = second.iter().map(|line| (name, *line)).collect();
        let answer = client.get_with(&target, &headers).await;
        assert_eq!(answer.header("cache-status").contains("hit"), is_shared, "{headers:?}");
    }
}

#[tokio::test]
async fn a_304_leaves_the_digest_of_the_stored_bytes_and_date_stands_in_for_last_modified() {
    let (registry, _rescuer) = community("").await;
    let answer = |request: &Seen| match request.headers().contains_key("if-none-match") {
        true => with_header(page(304, ""), "content-digest", "of-other-bytes"),
        false => stating(200, "body")(request),
    };
    let origin = Origin::start(Service::default().answering(answer)).await;
    let site = Rescued::start(&registry, &origin.url()).await;
    let client = Client::direct(site.alias);
    let target = "/?cache-control=no-cache&etag=1&content-digest=stored";
    for _ in 0..2 {
        assert_eq!(client.get(target).await.header("content-digest"), "stored");
    }
    assert!(origin.last().headers().contains_key("if-none-match"));

    let target = "/?cache-control=max-age=600";
    let first = client.get(target).await;
    for (since, status) in [(first.header("date"), 304), (crate::EPOCH, 200)] {
        assert_eq!(client.get_with(target, &[("if-modified-since", since)]).await.status, status);
    }
}
