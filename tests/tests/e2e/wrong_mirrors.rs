//! While any mirror has the right answer the user gets it, however the others are wrong.

use std::sync::Arc;

use bytes::Bytes;
use fareway_rig::files::{file, gzip, noise, parking_page, redirect, with_header};
use fareway_rig::raw::Scripted;
use fareway_rig::{Client, Origin, Port, Program, Seen, Service, mirrors, page, until};
use futures_util::future::join_all;
use http::Response;

const PACKAGE: &str = "http://site.test/pool/a.deb";
const LISTING: &str = "http://site.test/simple/hello/";
const PLAIN: &str = "http://site.test/notes";
const LINKS: &str = "<html><a href='hello-1.whl'>hello</a></html>";

type Responder = Arc<dyn Fn(&Seen) -> Response<Bytes> + Send + Sync>;

fn rightly(request: &Seen) -> Response<Bytes> {
    match request.uri().path() {
        "/pool/a.deb" => file(request, noise(1, 100_000), 1),
        "/simple/hello/" => with_header(file(request, LINKS, 1), "content-type", "text/html"),
        "/notes" | "/m/@v/v1.0.0.mod" => file(request, "notes", 1),
        _ => page(404, "none"),
    }
}

/// A right mirror that is further away than any wrong one.
async fn good() -> Origin {
    Origin::start(Service::delayed(20).answering(rightly)).await
}

async fn quick(responder: impl Fn(&Seen) -> Response<Bytes> + Send + Sync + 'static) -> Origin {
    Origin::start(Service::default().answering(responder)).await
}

/// Why the mirror is set aside, once requests for `target`, all answered rightly, have led to that.
async fn reason(proxy: &Program, mirror: &Origin, target: &str, case: &str) -> String {
    let mut reason = None;
    until(&format!("{case}: the mirror is set aside"), async || {
        assert_right(proxy, target, 3, case).await;
        reason = proxy.replica(&mirror.url()).await["set_aside"].as_str().map(str::to_owned);
        reason.is_some()
    })
    .await;
    reason.unwrap()
}

async fn assert_right(proxy: &Program, target: &str, times: usize, case: &str) {
    let expected = rightly(&http::Request::get(target).body(Bytes::new()).unwrap());
    for _ in 0..times {
        let answer = Client::of(proxy).get(target).await;
        assert!(
            answer.status == expected.status() && answer.body == expected.body(),
            "{case}, {target}: {} {:.80}",
            answer.status,
            answer.text()
        );
    }
}

#[tokio::test]
async fn any_status_is_failed_over_and_named() {
    let good = good().await;
    for status in [400, 401, 403, 404, 405, 418, 429, 451, 500, 501, 523] {
        let bad = quick(move |_| page(status, "no")).await;
        let proxy = mirrors([bad.url(), good.url()], "").await;
        let reason = reason(&proxy, &bad, PACKAGE, &status.to_string()).await;
        let expected = if status == 404 { "lacks files".into() } else { status.to_string() };
        assert!(reason.contains(&expected), "{status}: {reason}");
    }
}

#[tokio::test]
async fn a_mirror_that_answers_everything_is_found_out() {
    let good = good().await;
    let dead = Port::reserve();
    let dead_url = dead.url();
    let large = format!("<!DOCTYPE html>{}", "for sale ".repeat(20_000));
    let cases: [(&str, Responder); 5] = [
        ("parked", Arc::new(|_| parking_page())),
        ("parked", Arc::new(move |request| file(request, large.clone(), 0))),
        ("redirects", Arc::new(move |request| redirect(format!("{dead_url}{}", request.uri())))),
        (
            "redirects",
            Arc::new(|r| if r.uri() == "/" { page(200, "welcome") } else { redirect("/") }),
        ),
        ("redirects", Arc::new(|request| redirect(request.uri().to_string()))),
    ];
    for (number, (expected, responder)) in cases.into_iter().enumerate() {
        for target in [PACKAGE, LISTING, PLAIN] {
            let bad =
                Origin::start(Service { responder: responder.clone(), ..Service::default() }).await;
            let proxy = mirrors([bad.url(), good.url()], "").await;
            let case = format!("case {number}");
            let reason = reason(&proxy, &bad, target, &case).await;
            assert_right(&proxy, "http://site.test/pool/none.deb", 1, &case).await;
            assert!(reason.contains(expected), "{case}, {target}: {reason}");
        }
    }
}

#[tokio::test]
async fn text_or_nothing_or_a_dead_end_is_no_package() {
    let good = good().await;
    let dead = Port::reserve();
    let dead_url = dead.url();
    let only_for_real_files = |answer: Response<Bytes>| -> Responder {
        Arc::new(move |r| if r.uri() == "/pool/a.deb" { answer.clone() } else { page(404, "") })
    };
    for (expected, responder) in [
        ("parked", Arc::new(|_: &Seen| page(200, "This domain is for sale")) as Responder),
        ("204", only_for_real_files(page(204, ""))),
        ("302", only_for_real_files(page(302, ""))),
        ("304", only_for_real_files(page(304, ""))),
        (
            "web page",
            only_for_real_files(with_header(
                page(200, gzip("<html>Sold")),
                "content-encoding",
                "gzip",
            )),
        ),
        ("redirects", only_for_real_files(redirect(format!("{dead_url}/elsewhere")))),
        ("empty", only_for_real_files(page(200, ""))),
        ("web page", only_for_real_files(parking_page())),
        ("redirects", only_for_real_files(redirect(format!("{dead_url}/a.deb")))),
    ] {
        let bad = Origin::start(Service { responder, ..Service::default() }).await;
        let proxy = mirrors([bad.url(), good.url()], "").await;
        assert!(reason(&proxy, &bad, PACKAGE, expected).await.contains(expected), "{expected}");
    }
}

#[tokio::test]
async fn a_mirror_that_becomes_parked_is_caught_at_once_and_is_no_last_resort() {
    let mut good = good().await;
    let turning = quick(rightly).await;
    let proxy = mirrors([turning.url(), good.url()], "").await;
    assert_right(&proxy, LISTING, 6, "before").await;
    turning.change(|service| service.responder = Arc::new(|_| parking_page()));
    assert!(reason(&proxy, &turning, LISTING, "after").await.contains("parked"));
    assert_right(&proxy, PACKAGE, 3, "after").await;
    good.stop().await;
    for target in [LISTING, PACKAGE] {
        let answer = Client::of(&proxy).get(target).await;
        assert!(answer.status == 502 && answer.text().contains("is parked"), "{}", answer.text());
    }
}

#[tokio::test]
async fn what_all_mirrors_say_reaches_the_user() {
    let elsewhere = Port::reserve();
    let location = format!("{}/b.deb", elsewhere.url());
    for truth in [
        page(401, "who?"),
        page(404, "none"),
        page(523, "down"),
        redirect(&location),
        parking_page(),
    ] {
        let answering = |truth: Response<Bytes>| quick(move |_| truth.clone());
        let all = join_all((0..3).map(|_| answering(truth.clone()))).await;
        let proxy = mirrors(all.iter().map(Origin::url), "").await;
        for target in [PACKAGE, PLAIN] {
            let answer = Client::of(&proxy).get(target).await;
            assert_eq!((answer.status, &answer.body), (truth.status().as_u16(), truth.body()));
            assert_eq!(answer.headers.get("location"), truth.headers().get("location"));
        }
    }
}

#[tokio::test]
async fn a_redirect_that_leads_to_the_file_is_passed_on() {
    let store = good().await;
    let store_url = store.url();
    let forwarder = quick(move |request| redirect(format!("{store_url}{}", request.uri()))).await;
    let lacking = quick(|_| page(404, "")).await;
    let proxy = mirrors([forwarder.url(), lacking.url()], "").await;
    for _ in 0..5 {
        let answer = Client::of(&proxy).get(PACKAGE).await;
        assert_eq!(answer.header("location"), format!("{}/pool/a.deb", store.url()));
    }
    assert_eq!(store.requests(), 1);
}

#[tokio::test]
async fn an_applications_page_or_redirect_is_asked_for_once() {
    let application = |request: &Seen| match request.uri().path() {
        "/confirm" => redirect("/done"),
        _ => with_header(page(200, "<html>the application</html>"), "content-type", "text/html"),
    };
    let all = join_all((0..3).map(|_| quick(application))).await;
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0 --hedge-budget 0").await;
    let count = |path: &str| {
        all.iter().flat_map(Origin::seen).filter(|r| r.uri().path().starts_with(path)).count()
    };
    for (path, status) in [("/confirm", 302), ("/page", 200)] {
        for _ in 0..40 {
            assert_eq!(
                Client::of(&proxy).get(&format!("http://site.test{path}")).await.status,
                status
            );
        }
        assert_eq!(count(path), 40);
    }
    assert_eq!(count("/done"), 0);
    // Each replica once for its redirect, and all three for each one's page.
    assert!(count("/fareway-check-") <= 3 + 3 * 3, "{}", count("/fareway-check-"));
}

#[tokio::test]
async fn the_one_mirror_of_many_that_has_the_file_is_found() {
    let good = good().await;
    for statuses in
        [[404; 12], [500; 12], [404, 500, 403, 523, 410, 401, 404, 502, 404, 503, 400, 404]]
    {
        let bad = join_all(statuses.map(|status| quick(move |_| page(status, "no")))).await;
        let proxy = mirrors(bad.iter().chain([&good]).map(Origin::url), "").await;
        assert_right(&proxy, PACKAGE, 8, &format!("{statuses:?}")).await;
    }
}

#[tokio::test]
async fn a_mirror_that_hangs_holds_up_neither_a_search_nor_a_package() {
    let hanging = Scripted::start(async |mut wire| {
        // It answers probes, and so seems alive.
        while wire.head().await.starts_with("OPTIONS") {
            wire.send(fareway_rig::raw::ok("")).await;
        }
        wire.rest().await;
    })
    .await;
    let lacking = quick(|_| page(404, "none")).await;
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, format!("{} priority:1\n{} priority:2", lacking.url(), hanging.url()))
        .unwrap();
    let proxy = mirrors([format!("@{}", list.path().display())], "").await;
    assert_eq!(Client::of(&proxy).get(PACKAGE).await.status, 404);

    let good = good().await;
    let proxy = mirrors([hanging.url(), good.url()], "").await;
    let module = Client::of(&proxy).get(&format!("{}/m/@v/v1.0.0.mod", hanging.url())).await;
    assert_eq!(module.header("x-origin"), good.address().to_string());
    let proxy = mirrors([hanging.url(), good.url()], "").await;
    assert!(
        Client::of(&proxy).get(&format!("{}/pool/a.deb", hanging.url())).await.body
            == noise(1, 100_000)
    );
    assert_eq!(proxy.replica(&hanging.url()).await["set_aside"], "leaves requests unanswered");
}

#[tokio::test]
async fn a_mirror_that_asks_to_be_left_alone_is() {
    let good = good().await;
    for status in [429, 503] {
        let busy = quick(move |_| with_header(page(status, ""), "retry-after", "600")).await;
        let proxy = mirrors([busy.url(), good.url()], "").await;
        assert_eq!(
            reason(&proxy, &busy, PACKAGE, "busy").await,
            "asked to be left alone for 600 s"
        );
        assert_right(&proxy, LISTING, 2, "busy").await;
        assert_right(&proxy, "http://site.test/none", 2, "busy").await;
        assert_eq!(busy.requests(), 1);
    }
}

#[tokio::test]
async fn a_range_comes_from_a_mirror_that_honours_it() {
    let good = good().await;
    let content = noise(1, 100_000);
    let wrong_part =
        with_header(page(206, content.slice(..10)), "content-range", "bytes 0-9/100000");
    for wrong in [page(200, content.clone()), wrong_part] {
        let bad = quick(move |_| wrong.clone()).await;
        let proxy = mirrors([bad.url(), good.url()], "").await;
        for _ in 0..5 {
            let answer = Client::of(&proxy).get_with(PACKAGE, &[("range", "bytes=500-509")]).await;
            assert_eq!((answer.status, answer.body), (206, content.slice(500..510)));
        }
    }
}

#[tokio::test]
async fn a_link_that_works_once_is_left_for_the_client() {
    let application = |request: &Seen| match request.uri().path() {
        "/export.zip" => redirect("/download/export.zip?token=once"),
        "/report.zip" => redirect("/download/once"),
        _ => page(404, ""),
    };
    let all = join_all((0..2).map(|_| quick(application))).await;
    let proxy = mirrors(all.iter().map(Origin::url), "--hedge-budget 0").await;
    for name in ["export.zip", "report.zip"] {
        assert_eq!(Client::of(&proxy).get(&format!("http://site.test/{name}")).await.status, 302);
    }
    assert!(
        all.iter()
            .flat_map(Origin::seen)
            .all(|request| !request.uri().path().starts_with("/download"))
    );
}

#[tokio::test]
async fn an_applications_refusals_are_not_multiplied() {
    let application = |request: &Seen| page(request.uri().path()[1..].parse().unwrap(), "");
    let all = join_all((0..6).map(|_| quick(application))).await;
    let urls = all.iter().map(Origin::url).chain(["+credentials".into()]);
    let proxy = mirrors(urls, "-k 0 --hedge-budget 0").await;
    let client = Client::of(&proxy);
    until("all have served", async || {
        client.get("http://site.test/200").await;
        all.iter().all(|replica| replica.requests() > 0)
    })
    .await;
    let count = |path: &str| all.iter().flat_map(Origin::seen).filter(|r| r.uri() == path).count();
    assert_eq!(client.get("http://site.test/400").await.status, 400);
    assert_eq!(
        client.get_with("http://site.test/401", &[("authorization", "Basic YTpi")]).await.status,
        401
    );
    assert_eq!(client.get("http://site.test/500").await.status, 500);
    assert_eq!((count("/400"), count("/401"), count("/500")), (2, 1, 3));
}

#[tokio::test]
async fn plain_text_for_every_name_is_found_out_beside_a_mirror_of_files() {
    let good = good().await;
    let parked = quick(|_| page(200, "For sale")).await;
    let proxy = mirrors([parked.url(), good.url()], "").await;
    assert_eq!(Client::of(&proxy).get(&format!("{}/notes", good.url())).await.text(), "notes");
    assert!(reason(&proxy, &parked, PLAIN, "text").await.contains("parked"));
}
