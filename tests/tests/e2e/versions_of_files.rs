//! Mirrors that hold different versions of one file: a resumed download, and a Metalink's checksums.

use fareway_rig::files::{file, noise, redirect};
use fareway_rig::{Answer, Client, Origin, Program, Service, mirrors, page, until};

use crate::SITE;

#[tokio::test]
async fn a_resumed_download_gets_the_rest_of_its_own_version_whichever_mirror_is_quicker() {
    let version =
        |length, days| Service::default().answering(move |r| file(r, noise(days, length), days));
    // The lengths of the fresh file and of the stale one, and how much of the fresh one the client has.
    for (fresh, stale, held) in [(5000, 9000, 5000), (5000, 9000, 2000), (9000, 5000, 7000)] {
        let origins = [version(fresh, 0), version(stale, 30), version(stale, 30)];
        let origins = futures_util::future::join_all(origins.map(Origin::start)).await;
        let proxy = mirrors(origins.iter().map(Origin::url), "-k 0").await;
        let rest = noise(0, fresh).slice(held..);
        for name in ["a.iso", "data"].repeat(5) {
            let range = format!("bytes={held}-");
            let answer =
                Client::of(&proxy).get_with(&format!("{SITE}{name}"), &[("range", &range)]).await;
            assert_eq!(answer.status, if rest.is_empty() { 416 } else { 206 }, "{fresh} {held}");
            assert!(answer.body == rest, "{fresh} {held}");
        }
    }
}

/// Three versions of `repomd.xml`, of which the first two have these SHA-256 checksums.
const VERSIONS: [&str; 3] = ["<repomd>1</repomd>", "<repomd>2</repomd>", "<repomd>3</repomd>"];
const CHECKSUMS: [&str; 2] = [
    "86c44cced9476ed4f8889ed288d487252ab499a6780ddff3b2eb181d371e9660",
    "f577c0227d6edb6c5077639f77acccf95b636e7bc8e36fdb1d7eff12b1fef6d0",
];

fn metalink(origins: &[&Origin], current: &str, alternate: &str) -> String {
    let hashes = |hex| {
        format!(
            "<verification><hash type='md5'>0</hash><hash type='sha256'>{hex}</hash></verification>"
        )
    };
    let url = |origin: &&Origin| format!("<url>{}/repodata/repomd.xml</url>", origin.url());
    format!(
        "<metalink xmlns:mm0='m'><files><file name='repomd.xml'><size>18</size>{}\
         <mm0:alternates><mm0:alternate><size>18</size>{}</mm0:alternate></mm0:alternates>\
         <resources>{}</resources></file></files></metalink>",
        hashes(current),
        hashes(alternate),
        origins.iter().map(url).collect::<String>()
    )
}

async fn holding(version: usize, delay: u64) -> Origin {
    let days = 3 - version as u64;
    Origin::start(Service::delayed(delay).answering(move |r| file(r, VERSIONS[version], days)))
        .await
}

async fn root(proxy: &Program, headers: &[(&str, &str)]) -> Answer {
    Client::of(proxy).get_with(&format!("{SITE}/repodata/repomd.xml"), headers).await
}

#[tokio::test]
async fn only_a_repomd_that_the_metalink_allows_is_served_however_it_is_asked_for_or_given() {
    let (earlier, current, forged) =
        (holding(0, 20).await, holding(1, 20).await, holding(2, 0).await);
    let pointer = async |to: &Origin| {
        let url = format!("{}/repodata/repomd.xml", to.url());
        Origin::start(Service::default().answering(move |_| redirect(&url))).await
    };
    let (to_current, to_forged) = (pointer(&current).await, pointer(&forged).await);
    let list = tempfile::NamedTempFile::new().unwrap();
    for (origins, expected) in [
        (&[&forged, &current][..], Some(1)),
        (&[&forged, &earlier], Some(0)),
        (&[&to_forged, &to_current], Some(1)),
        (&[&forged, &to_forged], None),
        (&[&forged], None),
    ] {
        std::fs::write(&list, metalink(origins, CHECKSUMS[1], CHECKSUMS[0])).unwrap();
        let proxy = mirrors([format!("@{}", list.path().display())], "").await;
        for headers in [&[][..], &[("range", "bytes=2-9")], &[]] {
            let answer = root(&proxy, headers).await;
            match expected {
                Some(version) => assert_eq!(answer.text(), VERSIONS[version]),
                None => assert!(
                    answer.status == 502 && answer.text().contains("checksum"),
                    "{answer:?}"
                ),
            }
        }
    }
}

#[tokio::test]
async fn a_metalink_is_fetched_again_once_its_mirrors_are_past_it() {
    let mirror = holding(1, 0).await;
    let listing = |hex| {
        let text = metalink(&[&mirror], hex, hex);
        Service::default().answering(move |_| page(200, text.clone()))
    };
    let server = Origin::start(listing(CHECKSUMS[0])).await;
    let proxy = mirrors([format!("@{}", server.url())], "").await;
    server.change(|service| *service = listing(CHECKSUMS[1]));
    assert_eq!(root(&proxy, &[]).await.status, 502);
    until("the new one is served", async || root(&proxy, &[]).await.text() == VERSIONS[1]).await;
}
