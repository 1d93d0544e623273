//! Sites at the agent's own address, and links that name a mirror.

use fareway_rig::files::{file, gzip, redirect, with_header};
use fareway_rig::{Client, Origin, Seen, Service, client_agent, mirrors, page};

const NPM: [(&str, &str); 2] = [("user-agent", "npm/11"), ("accept-encoding", "br, gzip")];

fn own_url(request: &Seen) -> String {
    format!("http://{}", request.headers()["host"].to_str().unwrap())
}

#[tokio::test]
async fn a_site_is_served_under_its_name_and_confined() {
    let mirror =
        Origin::start(Service::default().answering(|request| match request.uri().path() {
            "/pub/dir" => redirect(format!("{}/pub/dir/", own_url(request))),
            _ => with_header(
                with_header(page(200, "hello"), "set-cookie", "a=1"),
                "access-control-allow-origin",
                "*",
            ),
        }))
        .await;
    let proxy = client_agent(&format!(
        "--site metrics:81/deb={0}/pub,+credentials --site metrics={0}",
        mirror.url()
    ))
    .await;
    let client = Client::of(&proxy);
    let answer = client.get_with("/metrics:81/deb/a%20b?c", &[("cookie", "other=1")]).await;
    assert_eq!(
        (answer.text(), mirror.last().uri().to_string()),
        ("hello".into(), "/pub/a%20b?c".into())
    );
    assert!(answer.header("content-security-policy").starts_with("sandbox"));
    assert_eq!(
        [answer.header("set-cookie"), answer.header("access-control-allow-origin")],
        ["", ""]
    );
    assert!(!mirror.last().headers().contains_key("cookie"));
    assert_eq!(
        client.get("/metrics:81/deb/dir").await.header("location"),
        format!("{}/metrics:81/deb/dir/", proxy.url())
    );
    assert_eq!(client.get(&format!("{}/metrics/a", proxy.url())).await.text(), "hello");
    assert!(client.get("/metrics").await.text().contains("build_info"));
    assert_eq!(client.get("/unknown.test/a").await.status, 404);

    let asked = mirror.requests();
    for header in [
        ("host", "rebound.test"),
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", "http://page.test"),
        ("origin", "null"),
        ("referer", "http://127.0.0.1:1/page"),
    ] {
        assert_eq!(client.get_with("/metrics/a", &[header]).await.status, 403, "{header:?}");
    }
    assert_eq!(mirror.requests(), asked);
    assert_eq!(
        client
            .get_with("/metrics/a", &[("sec-fetch-site", "none"), ("referer", "install")])
            .await
            .status,
        200
    );
}

#[tokio::test]
async fn links_in_indexes_lead_to_the_site_and_signed_files_stay_as_they_are() {
    let document = |path: &str, base: &str| match path {
        "/pub/hello" => {
            format!(r#"{{"versions":{{"1":{{"dist":{{"tarball":"{base}/a.tgz"}}}}}}}}"#)
        }
        "/pub/config.json" => format!(r#"{{"dl": "{base}/{{crate}}"}}"#),
        "/pub/simple/hello/" => {
            format!(
                r#"<html><a href="{base}/a.whl#sha256=0"><a href="../b.whl"><a href="http://else.test/c">"#
            )
        }
        "/pub/targets.json" => format!(r#"{{"signed":{{"dist":{{"tarball":"{base}/a.tgz"}}}}}}"#),
        "/pub/manifest.json" => format!(r#"{{"versions":{{"1":{{"tarball":"{base}/a.tgz"}}}}}}"#),
        _ => format!("<repomd><location href=\"{base}/a\"/>"),
    };
    let spellings: [fn(&str) -> String; 5] = [
        |own| format!("{own}//%70ub"),
        |own| format!("{own}/pub"),
        |own| format!("{}/pub", own.replace("http://127.0.0.1", "HTTP://LocalHost")),
        |own| format!("{}/pub", &own["http:".len()..]),
        |_| "/pub".into(),
    ];
    for spell in spellings {
        let responder = move |r: &Seen| file(r, document(r.uri().path(), &spell(&own_url(r))), 1);
        let mirror = Origin::start(Service::default().answering(responder)).await;
        let proxy = mirrors([format!("{}/pub", mirror.url())], "").await;
        let get = async |path: &str| {
            Client::of(&proxy).get(&path.replace("/pub", "/site.test")).await.text()
        };
        for path in ["/pub/hello", "/pub/config.json", "/pub/simple/hello/"] {
            assert_eq!(get(path).await, document(path, &format!("{}/site.test", proxy.url())));
        }
        for path in [
            "/pub/targets.json",
            "/pub/manifest.json",
            "/pub/repodata/repomd.xml",
            "/pub/dists/a/InRelease",
        ] {
            assert_eq!(get(path).await, document(path, &spell(&mirror.url())));
        }
        let proxied = Client::of(&proxy).get_with("http://site.test/hello", &NPM).await;
        assert_eq!(proxied.text(), document("/pub/hello", "http://site.test"));
    }
}

#[tokio::test]
async fn a_large_compressed_index_is_rewritten_as_it_streams() {
    let document = |base: &str| {
        let version = |n: u64| {
            format!(
                r#""{n}":{{"sum":"{:x}","tarball":"{base}/{n}.tgz"}}"#,
                n.wrapping_mul(0x9E37_79B9_7F4A_7C15)
            )
        };
        format!(r#"{{"versions":{{{}}}}}"#, (0..10_000).map(version).collect::<Vec<_>>().join(","))
    };
    let mirror = Origin::start(Service::default().answering(move |request| {
        assert_eq!(request.headers()["accept-encoding"], "gzip");
        with_header(page(200, gzip(&document(&own_url(request)))), "content-encoding", "gzip")
    }))
    .await;
    let proxy = mirrors([mirror.url()], "").await;
    let answer = Client::of(&proxy).get_with("/site.test/hello", &NPM).await;
    assert!(
        answer.text() == document(&format!("{}/site.test", proxy.url())),
        "{:.200}",
        answer.text()
    );
    assert_eq!(answer.header("content-encoding"), "");
}

#[tokio::test]
async fn a_link_into_a_mirror_goes_there_and_fails_over() {
    let mut named = Origin::start(Service::delayed(10)).await;
    let other = Origin::start(Service::default()).await;
    let proxy = mirrors([format!("{}/a", named.url()), format!("{}/b", other.url())], "").await;
    let link = format!("http://localhost:{}/a/file", named.address().port());
    for _ in 0..5 {
        assert_eq!(
            Client::of(&proxy).get(&link).await.header("x-origin"),
            named.address().to_string()
        );
    }
    named.stop().await;
    assert_eq!(Client::of(&proxy).get(&link).await.status, 200);
    assert_eq!(other.last().uri(), "/b/file");
    // A password for one server is for no other, and a path outside the mirror is not the site's.
    assert_eq!(
        Client::of(&proxy).get_with(&link, &[("authorization", "Basic YTpi")]).await.status,
        502
    );
    assert_eq!(Client::of(&proxy).get(&link.replace("/a/", "/c/")).await.status, 502);
}
