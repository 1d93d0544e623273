//! Today's agents beside those of the first release, which are played by their wire forms.

use fareway_rig::load::closed_loop;
use fareway_rig::{Client, Origin, Service, client_agent, fixed_pool, page, until};
use sfv::{Dictionary, List, ListEntry, Parser};

use crate::EPOCH;

#[tokio::test]
async fn its_server_agents_are_routed_by_their_hints_and_get_no_header_that_they_would_pass_on() {
    let origins =
        [Origin::start(Service::default()).await, Origin::start(Service::default()).await];
    let list = format!("\"{}/\", \"{}/\"", origins[0].url(), origins[1].url());
    for (origin, busy) in origins.iter().zip([400, 0]) {
        let load = format!("spent=100, service=50000, busy={busy}, usual={busy}, slots=4");
        let headers = [
            ("replica-date", "Thu, 01 Jan 2026 00:00:00 GMT".to_owned()),
            ("replica-addresses", list.clone()),
            ("replica-discount", "1.0".to_owned()),
            ("replica-load", load),
        ];
        let service = Service::default().answering(move |_| {
            let mut response = page(200, "");
            for (name, value) in &headers {
                response.headers_mut().insert(*name, value.parse().unwrap());
            }
            response
        });
        origin.change(|old| *old = service);
    }
    let proxy = client_agent("").await;
    let tally = closed_loop(&Client::of(&proxy), &origins[0].url(), 200, 1).await;
    assert!(tally.assert_no_failure().share(&origins[1]) > 0.9);
    for request in origins.iter().flat_map(Origin::seen) {
        let ours =
            request.headers().keys().filter_map(|name| name.as_str().strip_prefix("replica-"));
        assert!(ours.into_iter().all(|name| ["date", "retry"].contains(&name)), "{request:?}");
    }
}

#[tokio::test]
async fn its_client_agents_can_read_every_header_and_are_never_handed_anything_back() {
    let pool = fixed_pool([(); 2].map(|()| (Service::default(), "--capacity 50"))).await;
    let client = Client::of(&pool[0].agent);
    let ask = async || client.get_with("/", &[("replica-date", EPOCH)]).await;
    until("the list has profiles", async || {
        ask().await.header("replica-addresses").contains(";capacity=")
    })
    .await;
    let _held: tokio::task::JoinSet<_> = (0..5).map(|_| client.fetch("/?work=600000")).collect();
    until("it is busy", async || ask().await.header("replica-load").contains("busy=5")).await;

    let answer = ask().await;
    let members: List = Parser::new(answer.header("replica-addresses")).parse().unwrap();
    let url = |member: &ListEntry| match member {
        ListEntry::Item(item) if !item.params.contains_key("rescuer") => {
            item.bare_item.as_string().unwrap().to_string()
        }
        _ => panic!("{member:?} is no plain member"),
    };
    assert_eq!(
        members.iter().map(url).collect::<Vec<_>>(),
        [0, 1].map(|n| format!("{}/", pool[n].url()))
    );
    let load: Dictionary = Parser::new(answer.header("replica-load")).parse().unwrap();
    for key in ["spent", "service", "busy", "usual"] {
        assert!(
            matches!(&load[key], ListEntry::Item(item) if item.bare_item.as_integer().is_some())
        );
    }
    // It strips only the headers that it knows, and would show its user any other.
    let mut names: Vec<_> =
        answer.headers.keys().filter_map(|n| n.as_str().strip_prefix("replica-")).collect();
    names.sort_unstable();
    assert_eq!((answer.status, names), (200, vec!["addresses", "date", "discount", "load"]));
}
