//! Large files from several mirrors at once. Rates are tested in virtual time, beside the plan.

use bytes::Bytes;
use fareway_rig::files::{file, noise, with_header};
use fareway_rig::{Client, Origin, Program, Seen, Service, mirrors, page, until};
use http::Response;

const SIZE: usize = 6_000_000;
const IMAGE: &str = "http://site.test/large.iso";

async fn mirror(responder: impl Fn(&Seen) -> Response<Bytes> + Send + Sync + 'static) -> Origin {
    Origin::start(Service { bandwidth: Some(1.5e6), ..Service::default() }.answering(responder))
        .await
}

async fn holding(content: &Bytes) -> Origin {
    let content = content.clone();
    mirror(move |request| file(request, content.clone(), 1)).await
}

/// Whether the mirror has been asked for a piece from within the file.
fn has_helped(mirror: &Origin) -> bool {
    let ranges =
        mirror.seen().into_iter().filter_map(|request| request.headers().get("range").cloned());
    ranges.into_iter().any(|range| !range.as_bytes().starts_with(b"bytes=0-"))
}

/// A link into a mirror starts there.
async fn download_from(proxy: &Program, first: &Origin) -> Bytes {
    let answer = Client::of(proxy).get(&format!("{}/large.iso", first.url())).await;
    assert_eq!(answer.status, 200, "{:.200}", answer.text());
    answer.body
}

#[tokio::test]
async fn a_large_file_or_a_part_of_it_comes_from_all_mirrors() {
    let content = noise(1, SIZE);
    let all = [holding(&content).await, holding(&content).await, holding(&content).await];
    let proxy = mirrors(all.iter().map(Origin::url), "").await;
    assert!(Client::of(&proxy).get(IMAGE).await.body == content);
    assert!(all.iter().filter(|mirror| has_helped(mirror)).count() >= 2);
    let part = Client::of(&proxy).get_with(IMAGE, &[("range", "bytes=777-5500000")]).await;
    assert!(part.status == 206 && part.body == content[777..=5_500_000]);
    assert_eq!(proxy.status().await["sites"][0]["split_downloads"], 2);
    until("every lane has ended", async || {
        proxy.replicas().await.iter().all(|r| r["in_flight"] == 0)
    })
    .await;
}

#[tokio::test]
async fn no_byte_of_another_file_gets_in() {
    let content = noise(1, SIZE);
    let changed = |range: std::ops::Range<usize>| {
        let mut bytes = content.to_vec();
        bytes[range].iter_mut().for_each(|byte| *byte ^= 1);
        Bytes::from(bytes)
    };
    let first = holding(&content).await;
    let other_header = holding(&changed(100..101)).await;
    let other_body = holding(&changed(5000..SIZE)).await;
    let whole = content.clone();
    let no_ranges = mirror(move |_| file(&Seen::default(), whole.clone(), 1)).await;
    let whole = content.clone();
    let wrong_offset = mirror(move |request| {
        file(request, whole.clone(), 1).map(|part| whole.slice(..part.len()))
    })
    .await;
    let other_date = mirror(|request| file(request, noise(2, SIZE), 2)).await;
    let busy = mirror(|_| with_header(page(429, ""), "retry-after", "60")).await;
    let all = [&first, &other_header, &other_body, &no_ranges, &wrong_offset, &other_date, &busy];
    let proxy = mirrors(all.map(Origin::url), "").await;
    assert!(download_from(&proxy, &first).await == content);
    assert!(has_helped(&other_body) && !has_helped(&other_header) && !has_helped(&other_date));
    let reason = proxy.replica(&other_body.url()).await["set_aside"].to_string();
    assert!(reason.contains("other bytes"), "{reason}");
}

#[tokio::test]
async fn a_split_download_outlives_its_first_mirror_or_its_helper() {
    let content = noise(1, SIZE);
    for dying in [0, 1] {
        let mut all = [holding(&content).await, holding(&content).await];
        let proxy = mirrors(all.iter().map(Origin::url), "").await;
        let download =
            tokio::spawn(Client::of(&proxy).fetch(&format!("{}/large.iso", all[0].url())));
        until("the second mirror helps", async || has_helped(&all[1])).await;
        all[dying].stop().await;
        assert!(download.await.unwrap().body == content, "{dying}");
    }
}

#[tokio::test]
async fn a_mirror_in_reserve_is_not_drawn_in() {
    let content = noise(1, 3_000_000);
    let all = [holding(&content).await, holding(&content).await];
    let list = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&list, format!("{} priority:1\n{} priority:2", all[0].url(), all[1].url()))
        .unwrap();
    let proxy = mirrors([format!("@{}", list.path().display())], "--hedge-budget 0").await;
    assert!(Client::of(&proxy).get(IMAGE).await.body == content);
    assert_eq!(proxy.status().await["sites"][0]["split_downloads"], 0);
}
