//! Container registries as mirrors: tokens, links, and whose password goes where.

use bytes::Bytes;
use fareway_rig::files::{sha256, with_header};
use fareway_rig::{Client, Origin, Seen, Service, client_agent, mirrors, page, until};
use http::Response;

const PASSWORD: (&str, &str) = ("authorization", "Basic dXNlcjpzZWNyZXQ=");

/// The configuration and the manifest of an image that was built on a day of January.
fn image(day: u64) -> (String, String) {
    let configuration = format!(r#"{{"created":"2024-01-{day:02}T00:00:00Z"}}"#);
    let manifest =
        format!(r#"{{"config":{{"digest":"sha256:{}"}}}}"#, sha256(configuration.as_bytes()));
    (configuration, manifest)
}

/// It takes only its own token. That for `private` needs the password.
fn answer(request: &Seen, day: u64) -> Response<Bytes> {
    let header = |name| request.headers().get(name).map_or("", |value| value.to_str().unwrap());
    let (host, path, (configuration, manifest)) =
        (header("host"), request.uri().path(), image(day));
    let repository = path.split('/').nth(2).unwrap_or_default();
    let challenge = format!(
        r#"Bearer realm="http://{host}/token",service="a,b",scope="repository:{repository}:pull""#
    );
    match (path, request.uri().query().unwrap_or_default()) {
        ("/token", query) if query.contains("private") && header(PASSWORD.0) != PASSWORD.1 => {
            page(401, "")
        }
        ("/token", query) => page(
            200,
            format!(r#"{{"access_token":"{host}{}"}}"#, query.split("%3A").nth(1).unwrap()),
        ),
        _ if header("authorization") != format!("Bearer {host}{repository}") => {
            with_header(page(401, ""), "www-authenticate", challenge)
        }
        _ if path.ends_with("/manifests/latest") => page(200, manifest),
        _ if path.ends_with(&sha256(configuration.as_bytes())) => page(200, configuration),
        ("/v2/hello/tags/list", _) => with_header(
            page(200, r#"{"tags":["a"]}"#),
            "link",
            r#"</v2/hello/tags/list?last=a>; rel="next""#,
        ),
        _ => page(404, ""),
    }
}

async fn registry(delay: u64, day: u64) -> Origin {
    Origin::start(Service::delayed(delay).answering(move |request| answer(request, day))).await
}

#[tokio::test]
async fn an_image_comes_from_the_fresh_mirror_at_each_of_the_agents_addresses() {
    let all = [registry(0, 1).await, registry(10, 9).await];
    let (configuration, manifest) = image(9);
    for base in ["http://site.test/v2", "/site.test/v2", "/v2/site.test", "/v2"] {
        let proxy = mirrors(all.iter().map(Origin::url), "").await;
        let client = Client::of(&proxy);
        assert_eq!(client.get("/v2/").await.status, 200);
        let get = async |path: &str| client.get(&format!("{base}/hello/{path}")).await;
        until("the fresh one is served", async || get("manifests/latest").await.text() == manifest)
            .await;
        assert_eq!(
            get(&format!("blobs/sha256:{}", sha256(configuration.as_bytes()))).await.text(),
            configuration
        );
        let next = format!(
            r#"<{}/hello/tags/list?last=a>; rel="next""#,
            base.trim_start_matches("http://site.test")
        );
        assert_eq!(get("tags/list").await.header("link"), next);
    }
    let token = all[1].seen().into_iter().find(|request| request.uri().path() == "/token").unwrap();
    assert_eq!(token.uri().query(), Some("service=a%2Cb&scope=repository%3Ahello%3Apull"));
}

#[tokio::test]
async fn a_stranger_gets_no_password_and_cannot_make_the_client_send_one() {
    let (stranger, own) = (registry(0, 1).await, registry(10, 1).await);
    let private = "http://site.test/v2/private/manifests/latest";
    for urls in [vec![stranger.url()], vec![stranger.url(), own.url()]] {
        let proxy = mirrors(urls, "").await;
        let answer = Client::of(&proxy).get_with(private, &[PASSWORD]).await;
        assert_eq!((answer.status, answer.header("www-authenticate")), (401, ""));
    }

    // A password in a mirror's URL is for that mirror's tokens.
    let proxy = mirrors([stranger.url(), own.url().replace("//", "//user:secret@")], "").await;
    assert_eq!(Client::of(&proxy).get(private).await.text(), image(1).1);

    // The site's own address is among its mirrors, and the client logs in there by itself.
    let proxy =
        client_agent(&format!("--site {}={},{}", own.address(), stranger.url(), own.url())).await;
    let client = Client::of(&proxy);
    let ping = client.get(&format!("{}/v2/", own.url())).await;
    assert!(ping.header("www-authenticate").contains(&own.url()), "{ping:?}");
    let token = format!("Bearer {}private", own.address());
    let manifest = client
        .get_with(&private.replace("http://site.test", &own.url()), &[("authorization", &token)])
        .await;
    assert_eq!(manifest.text(), image(1).1);

    for request in stranger.seen() {
        let sent = request.headers().get("authorization").map(|value| value.to_str().unwrap());
        assert!(
            sent.is_none_or(|sent| sent.contains(&stranger.address().to_string())),
            "{request:?}"
        );
    }
}
