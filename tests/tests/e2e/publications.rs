//! A session keeps to one publication, a URL to one version, and an index is the freshest.

use std::collections::HashSet;

use bytes::Bytes;
use fareway_rig::files::{file, gzip, noise, redirect, sha256, with_header};
use fareway_rig::raw::Scripted;
use fareway_rig::{Answer, Client, Origin, Program, Seen, Service, mirrors, page, until};
use futures_util::future::join_all;
use http::Response;

const SITE: &str = "http://site.test";

async fn start(
    delay: u64,
    answer: impl Fn(&Seen) -> Response<Bytes> + Send + Sync + 'static,
) -> Origin {
    let answer = move |r: &Seen| {
        if r.uri().path().contains("fareway-check") { page(404, "") } else { answer(r) }
    };
    Origin::start(Service::delayed(delay).answering(answer)).await
}

/// Every file is rebuilt for each publication, under its name and with its length.
async fn rebuilt(delay: u64, days: u64) -> Origin {
    start(delay, move |request| file(request, format!("\0{days}").repeat(3000), days)).await
}

async fn get(proxy: &Program, path: &str, headers: &[(&str, &str)]) -> Answer {
    Client::of(proxy).get_with(&format!("{SITE}{path}"), headers).await
}

fn source<'a>(all: &'a mut [Origin], answer: &Answer) -> &'a mut Origin {
    all.iter_mut().find(|mirror| answer.header("x-origin") == mirror.address().to_string()).unwrap()
}

#[tokio::test]
async fn packages_come_from_the_publication_of_the_index_in_any_repository() {
    for (index, directory) in [
        ("/dists/s/InRelease", "/pool/main"),
        ("/os/repodata/repomd.xml", "/os/Packages"),
        ("/core/core.db", "/core"),
        ("/main/APKINDEX.tar.gz", "/main"),
        ("/noarch/repodata.json", "/noarch"),
        ("/catalogue.txt", "/files"),
    ] {
        let mut all = join_all([0, 0, 1, 1].map(|days| rebuilt(0, days))).await;
        let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
        let first = get(&proxy, index, &[]).await;
        for number in 0..30 {
            if number == 20 {
                source(&mut all, &first).stop().await;
            }
            let package = get(&proxy, &format!("{directory}/{number}.tar.gz"), &[]).await;
            assert!(package.body == first.body, "{index}, {number}: {}", package.status);
        }
    }
}

#[tokio::test]
async fn a_mirror_that_syncs_leaves_the_session_and_others_supply_only_what_it_lacks() {
    let all = [rebuilt(0, 1).await, rebuilt(0, 1).await];
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    let index = get(&proxy, "/dists/s/InRelease", &[]).await;
    all[0].change(|service| *service = Service::default().answering(|r| file(r, "\0new", 0)));
    for number in 0..20 {
        assert!(get(&proxy, &format!("/pool/{number}.deb"), &[]).await.body == index.body);
    }
    all[1].change(|service| *service = Service::default().answering(|_| page(404, "")));
    assert_eq!(get(&proxy, "/pool/other.deb", &[]).await.text(), "\0new");
}

#[tokio::test]
async fn the_parts_of_a_file_come_from_one_version_or_not_at_all() {
    let mut all = [rebuilt(0, 0).await, rebuilt(0, 1).await];
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    let part = async |path: &str, range: &str| get(&proxy, path, &[("range", range)]).await;
    for name in ["/a.iso", "/b", "/c.iso"] {
        let ranges =
            ["bytes=0-99", "bytes=100-199", "bytes=5000-5099", "bytes=5900-", "bytes=200-299"];
        let parts = join_all(ranges.map(|range| part(name, range))).await;
        assert!(
            parts.iter().all(|part| part.status == 206 && part.body == parts[0].body),
            "{name}"
        );
    }
    source(&mut all, &part("/a.iso", "bytes=0-99").await).stop().await;
    let answer = part("/a.iso", "bytes=100-199").await;
    assert!(answer.status == 502 && answer.text().contains("another version"), "{answer:?}");
    for range in ["bytes=0-99", "bytes=100-199"] {
        assert_eq!(part("/a.iso", range).await.status, 206, "it begins again");
    }
}

#[tokio::test]
async fn a_file_and_its_checksum_or_signature_agree_in_either_order() {
    // They were written at the same time, so that only their bytes differ.
    let holding = |version: u64| start(0, move |request| file(request, format!("\0{version}"), 1));
    let mut all = join_all([1, 1, 2, 2].map(holding)).await;
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    for number in 0..5 {
        for pair in [
            ["maven-metadata.xml", "maven-metadata.xml.sha1"],
            ["a.txt.asc", "a.txt"],
            ["a.iso", "a.iso.sha256"],
        ] {
            let [first, second] = pair.map(|name| format!("/{number}/{name}"));
            let first = get(&proxy, &first, &[]).await;
            if number == 4 {
                source(&mut all, &first).stop().await;
            }
            assert_eq!(get(&proxy, &second, &[]).await.text(), first.text(), "{second}");
            if number == 4 {
                return;
            }
        }
    }
}

#[tokio::test]
async fn the_fresh_index_is_served_though_the_stale_one_is_nearer_and_was_copied_later() {
    let links = |count| {
        String::from_iter((0..count).map(|n| format!("<a href='a-1.{n}.tar.gz#{n:0100}'></a>")))
    };
    let versions =
        |count| Vec::from_iter((0..count).map(|n| format!(r#""1.{n}.0":{{}}"#))).join(",");
    let npm = |count| format!(r#"{{"versions":{{{}}}}}"#, versions(count));
    for (path, program, stale, fresh) in [
        ("/simple/a/", "pip", links(1), links(2)),
        ("/simple/a/", "uv", links(10_000), links(10_001)),
        ("/quick.db", "npm", npm(1), npm(2)),
        ("/a", "npm", npm(20_000), npm(20_001)),
        ("/m/@v/list", "go", "v1.0.0\n".into(), "v1.0.0\nv1.0.1\n".into()),
        (
            "/noarch/repodata.json",
            "conda",
            "{}".into(),
            format!(r#"{{"packages":{{{}}}}}"#, versions(9)),
        ),
    ] {
        for is_packed in [false, true] {
            let holding = |delay, content: &String, days| {
                let (plain, packed) = (Bytes::from(content.clone()), Bytes::from(gzip(content)));
                start(delay, move |r| {
                    match is_packed
                        && r.headers().get("accept-encoding").is_some_and(|c| c == "gzip")
                    {
                        true => {
                            with_header(file(r, packed.clone(), days), "content-encoding", "gzip")
                        }
                        false => file(r, plain.clone(), days),
                    }
                })
            };
            let all = [holding(0, &stale, 0).await, holding(10, &fresh, 10).await];
            let proxy = mirrors(all.iter().map(Origin::url), "").await;
            let headers = [("user-agent", program), ("accept-encoding", "gzip")];
            let is_fresh = async || {
                get(&proxy, path, &headers).await.header("x-origin") == all[1].address().to_string()
            };
            until(&format!("{path} is fresh"), is_fresh).await;
            assert!(is_fresh().await && is_fresh().await, "{path}");
            assert!(proxy.replica(&all[1].url()).await["set_aside"].is_null(), "{path}");
        }
    }
}

#[tokio::test]
async fn a_file_that_fails_the_checksum_in_its_name_is_never_delivered() {
    for length in [1000, 9 << 20] {
        let content = noise(1, length);
        let holding = |delay, content: Bytes| start(delay, move |r| file(r, content.clone(), 1));
        let mut all = [holding(0, noise(2, length)).await, holding(10, content.clone()).await];
        let hex = sha256(&content);
        let paths = [format!("/dists/s/by-hash/SHA256/{hex}"), format!("/v2/a/blobs/sha256:{hex}")];
        let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
        for path in paths.iter().cycle().take(4) {
            // One that is too large to hold is cut short, and the client's next try succeeds.
            let mut answer = get(&proxy, path, &[]).await;
            if length > 1000 && answer.status == 0 {
                answer = get(&proxy, path, &[]).await;
            }
            assert!(answer.body == content, "{path}: {}", answer.status);
        }
        all[1].stop().await;
        assert!(matches!(get(&proxy, &paths[1], &[]).await.status, 0 | 502));
    }
}

#[tokio::test]
async fn a_mirror_that_redirects_every_path_to_where_the_file_is_works() {
    let has = |path: &str| ["/m/@v/list", "/notes", "/simple/a/"].contains(&path);
    let store =
        start(0, move |r| if has(r.uri().path()) { file(r, "v1.0.0", 1) } else { page(404, "") })
            .await;
    let url = store.url();
    for query in ["", "?signature=1"] {
        let url = url.clone();
        let forward =
            Service::default().answering(move |r| redirect(format!("{url}{}{query}", r.uri())));
        let all = [Origin::start(forward).await, start(0, |_| page(404, "")).await];
        let proxy = mirrors(all.iter().map(Origin::url), "").await;
        for path in ["/m/@v/list", "/notes", "/simple/a/"].repeat(2) {
            assert_eq!(
                get(&proxy, path, &[]).await.header("location"),
                format!("{}{path}{query}", store.url())
            );
        }
    }
}

#[tokio::test]
async fn a_compressed_page_and_several_ranges_are_served_by_the_mirror_that_can() {
    let manual = with_header(
        with_header(page(200, gzip("<html>manual")), "content-type", "text/html"),
        "content-encoding",
        "gzip",
    );
    let (dead, alive) = (fareway_rig::Port::reserve(), start(0, move |_| manual.clone()).await);
    let proxy = mirrors([dead.url(), alive.url()], "").await;
    assert_eq!(get(&proxy, "/manual.html.gz", &[]).await.status, 200);

    let parts = with_header(page(206, "--a--"), "content-type", "multipart/byteranges; boundary=a");
    let all = [rebuilt(0, 0).await, start(10, move |_| parts.clone()).await];
    all[0].change(|service| *service = Service::default().answering(|_| page(200, noise(1, 99))));
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    for number in 0..6 {
        assert_eq!(
            get(&proxy, &format!("/{number}.iso"), &[("range", "bytes=0-1,5-6")]).await.status,
            206
        );
    }
}

#[tokio::test]
async fn an_index_of_no_stated_length_is_compared_by_its_content() {
    let chunked = |versions: u32| {
        Scripted::start(move |mut wire| async move {
            let list = String::from_iter((0..versions).map(|n| format!("v1.0.{n}\n")));
            let (start, rest) = list.split_at(3000);
            let head = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n";
            let chunks =
                [start, rest, ""].map(|data| format!("{:x}\r\n{data}\r\n", data.len())).concat();
            loop {
                match wire.head().await {
                    asked if asked.starts_with("GET /m/@v/list") => {
                        wire.send(format!("{head}{chunks}")).await
                    }
                    asked if asked.is_empty() => break,
                    _ => wire.send("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n").await,
                };
            }
        })
    };
    let (stale, fresh) = (chunked(500).await, chunked(501).await);
    let proxy = mirrors([stale.url(), fresh.url()], "-k 0").await;
    let is_fresh = async || get(&proxy, "/m/@v/list", &[]).await.text().ends_with("v1.0.500\n");
    // By a link into the stale mirror, that is asked first.
    Client::of(&proxy).get(&format!("{}/m/@v/list", stale.url())).await;
    until("it is fresh", is_fresh).await;
    assert!(is_fresh().await && is_fresh().await);
}

#[tokio::test]
async fn an_index_may_be_rolled_back_and_a_key_that_the_agent_lacks_is_nobodys_fault() {
    let mut all = [rebuilt(0, 0).await, rebuilt(0, 0).await];
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    get(&proxy, "/core.db", &[]).await;
    all.iter().for_each(|mirror| {
        mirror.change(|own| *own = Service::default().answering(|r| file(r, "\0old", 9)))
    });
    assert_eq!(get(&proxy, "/core.db", &[]).await.text(), "\0old");

    let guarded = |r: &Seen| {
        if r.headers().contains_key("x-api-key") { file(r, "\0", 0) } else { page(401, "") }
    };
    all.iter().for_each(|mirror| mirror.change(|own| *own = Service::default().answering(guarded)));
    let root = get(&proxy, "/extra.db", &[("x-api-key", "a")]).await;
    source(&mut all, &root).stop().await;
    assert_eq!(get(&proxy, "/extra.db.sig", &[("x-api-key", "a")]).await.status, 200);
}

#[tokio::test]
async fn compression_and_a_want_of_validators_or_of_head_mix_no_versions() {
    let packed = |days: u64| {
        start(0, move |request| match request.headers().contains_key("accept-encoding") {
            true => with_header(
                file(request, gzip(&days.to_string()), days),
                "content-encoding",
                "gzip",
            ),
            false => file(request, days.to_string(), days),
        })
    };
    let all = join_all([0, 1].map(packed)).await;
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    let mut bodies = HashSet::new();
    for number in (0..20).chain(0..20) {
        bodies.insert(
            get(&proxy, &format!("/{number}.txt"), &[("accept-encoding", "gzip")]).await.body,
        );
    }
    assert_eq!(bodies.len(), 1);

    let undated = |(byte, length): (u8, usize)| {
        start(0, move |request| {
            let mut answer = if request.method() == "HEAD" {
                page(405, "")
            } else {
                file(request, vec![byte; length], 1)
            };
            answer.headers_mut().remove("last-modified");
            answer
        })
    };
    let all = join_all([(1, 9000), (2, 9000), (3, 9000), (4, 5000)].map(undated)).await;
    let proxy = mirrors(all.iter().map(Origin::url), "-k 0").await;
    let part = async |n: usize| {
        get(&proxy, "/a.iso", &[("range", &format!("bytes={n}00-{n}99"))]).await.body
    };
    assert_eq!(HashSet::<Bytes>::from_iter(join_all((1..17).map(part)).await).len(), 1);
    for name in ["/b.iso", "/c.iso", "/d.iso"] {
        assert_eq!(get(&proxy, name, &[("range", "bytes=5000-")]).await.status, 416);
    }
}

#[tokio::test]
async fn one_fresh_mirror_of_ten_is_found_though_the_first_listing_is_the_same_everywhere() {
    let holding = |number: u64| {
        start(number * 2, move |request| {
            let count = if number == 9 && request.uri().path() != "/m0/@v/list" { 2 } else { 1 };
            file(request, String::from_iter((0..count).map(|n| format!("v1.0.{n}\n"))), 1)
        })
    };
    let all = join_all((0..10).map(holding)).await;
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    let mut number = 0;
    let mut is_fresh = async || {
        number += 1;
        get(&proxy, &format!("/m{}/@v/list", number - 1), &[]).await.text().contains("v1.0.1")
    };
    until("one is found to be stale", async || {
        is_fresh().await;
        proxy.status().await.to_string().contains("is stale")
    })
    .await;
    for _ in 0..20 {
        assert!(is_fresh().await);
    }
}
