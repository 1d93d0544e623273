//! The server agent's status page.

use std::time::{Duration, SystemTime};

use fareway_formats::units::{show_count, show_number, show_rate, show_size, show_time};
use fareway_support::status::page::{
    Line, RED, Times, bar, chart, figure, legend, table, text, tiles, verdict,
};
use maud::{Markup, html};

use super::history::Sample;
use super::snapshot::{CertificateView, HostView, PathView, Snapshot};
use crate::listen::certificate::Validity;
use crate::peers::PeerView;
use crate::rescue::{Party, State, View};

/// The names and colours of what is in [`Sample::mix`]. None is green, which would say "all is well".
const MIX: [(&str, usize); 4] = [("full", 0), ("lighter", 1), ("refused", RED), ("sent on", 3)];

pub(super) fn render(snapshot: &Snapshot) -> Markup {
    html! {
        @if let Some((url, site)) = snapshot.url.as_ref().zip(snapshot.site.as_ref()) {
            p.dim {
                "Replica " code { (url) } " of " code { (site) }
                @match snapshot.list.replicas.len() as u64 {
                    0 => ", with no list.",
                    count => { ", whose list has " (show_count(count, "member")) "." }
                }
            }
        }
        @if let Some(cause) = &snapshot.manager_trouble {
            p.bad { "No manager takes this agent's reports: " (cause) }
        }
        @if let Some(cause) = &snapshot.acme_trouble {
            p.bad { "The last order for a certificate failed: " (cause) }
        }
        @for certificate in snapshot.certificates.iter().filter(|one| one.state != Validity::Valid) {
            p.bad { "Warning: " (certificate.description) "." }
        }
        @if snapshot.backend.stalled {
            p.bad { "The backend has stalled: it answers neither requests nor probes." }
        } @else if snapshot.backend.shedding {
            p.bad { "The backend is overloaded, and the excess of requests is refused." }
        }
        (tiles([
            ("requests a second", format!("{:.0}", snapshot.requests_per_second)),
            ("median answer", snapshot.last_minute.median_ms.map_or("none".into(), |ms| show_time(ms / 1e3))),
            ("5xx in a minute", show_number(snapshot.last_minute.server_errors)),
            ("price w", format!("{:.2}", snapshot.base_price * snapshot.surcharge)),
            ("throttle", format!("{:.0}% open", snapshot.throttle * 100.0)),
            ("at the backend", snapshot.backend.waiting.to_string()),
            ("queued for it", snapshot.backend.queued.to_string()),
            ("capacity", snapshot.capacity.map_or("not yet seen".into(), |capacity| format!("{capacity:.0}/s"))),
        ]))
        section { div.charts { (charts(snapshot)) } }
        @if !snapshot.certificates.is_empty() {
            section { h2 { "Certificates" } (certificates(snapshot)) }
        }
        section { h2 { "Files" } (files(snapshot)) }
        section { h2 { "Peers" } (peers(&snapshot.peers)) }
        section { h2 { "Rescue" } (rescue(snapshot.rescue.as_ref())) }
    }
}

fn charts(snapshot: &Snapshot) -> Markup {
    let line = |figure: &dyn Fn(&Sample) -> f64, goal, colour| Line {
        values: snapshot.history.values(figure),
        goal,
        colour: Some(colour),
    };
    let cap = snapshot
        .bandwidth_cap
        .map_or("no cap is set".into(), |cap| format!("the dashed cap is {}", show_rate(cap)));
    let mix_title = html! {
        @for (name, colour) in MIX { small { (legend(colour, name)) } }
    };
    let seconds = |ms: Option<f64>| ms.unwrap_or(f64::NAN) / 1e3;
    html! {
        (chart(
            &html! { "Latency" small { (legend(0, "median")) } small { (legend(1, "99th percentile")) } },
            &[
                line(&|sample| seconds(sample.answers.median_ms), None, 0),
                line(&|sample| seconds(sample.answers.p99_ms), None, 1),
            ],
            0.001,
            Times::every(1.0),
            show_time,
        ))
        (chart(
            &html! { "Errors" small { (legend(1, "4xx")) } small { (legend(RED, "5xx")) } },
            &[
                line(&|sample| sample.answers.client_errors as f64, None, 1),
                line(&|sample| sample.answers.server_errors as f64, None, RED),
            ],
            1.0,
            Times::every(1.0),
            |top| format!("{top:.0} a second"),
        ))
        (chart(
            &html! { "Connections" small { "open, of all clients" } },
            &[line(&|sample| sample.connections, None, 0)],
            1.0,
            Times::every(1.0),
            |top| format!("{top:.0}"),
        ))
        (chart(
            &html! { "Bandwidth" small { (cap) } },
            &[line(&|sample| sample.bytes, snapshot.bandwidth_cap, 0)],
            1e3,
            Times::every(1.0),
            show_rate,
        ))
        (chart(
            &html! { "Throttle" small { "closes to serve lighter versions" } },
            &[line(&|sample| sample.throttle, None, 0)],
            1.0,
            Times::every(1.0),
            |_| "100%".into(),
        ))
        (chart(
            &mix_title,
            &[0, 1, 2, 3].map(|kind| line(&|sample| sample.mix[kind], None, MIX[kind].1)),
            1.0,
            Times::every(1.0),
            |top| format!("{top:.0} requests/s"),
        ))
    }
}

fn certificates(snapshot: &Snapshot) -> Markup {
    let row = |certificate: &CertificateView| {
        let expires = SystemTime::UNIX_EPOCH + Duration::from_secs(certificate.expires);
        let trouble = match certificate.state {
            Validity::Valid => None,
            Validity::Expiring => Some("about to expire"),
            Validity::Expired => Some("expired"),
        };
        [
            text(certificate.names.join(", ")),
            text(&certificate.source),
            text(humantime::format_rfc3339_seconds(expires)),
            verdict(trouble, "valid"),
        ]
    };
    html! {
        (table(["names", "from", "expires", "state"], snapshot.certificates.iter().map(row)))
        p.dim {
            "Retired so far, so that their clients would move: "
            (show_count(snapshot.retired_connections, "connection")) "."
        }
    }
}

fn files(snapshot: &Snapshot) -> Markup {
    let versions = |node: &PathView| {
        let answers = node.versions.iter().map(|version| version.times.answers).sum::<u64>().max(1);
        let rows = node.versions.iter().enumerate().map(|(index, version)| {
            let name =
                html! { @if index == 0 { b { (node.path) } br; } span.dim { "↳ " } (version.url) };
            [
                name,
                text(version.bandwidth),
                text(version.load),
                bar(version.times.answers as f64 / answers as f64, None),
                figure(version.times.time_ms, " ms"),
            ]
        });
        rows.collect::<Vec<_>>()
    };
    let host = |host: &HostView| {
        [
            text(&host.host),
            text(host.connections),
            figure(host.times.time_ms, " ms"),
            verdict((!host.reachable).then_some("failing"), "up"),
        ]
    };
    html! {
        @if snapshot.paths.is_empty() {
            p.dim {
                "Everything goes to the backend. Give a " code { "--manifest" }
                " to serve lighter versions under load."
            }
        } @else {
            (table(
                ["path and versions", "bandwidth", "load", "share of answers", "time"],
                snapshot.paths.iter().flat_map(versions),
            ))
            @if snapshot.path_count > snapshot.paths.len() {
                p.dim { "The first " (snapshot.paths.len()) " of " (snapshot.path_count) " paths." }
            }
            br;
            (table(["host", "connections", "time", "health"], snapshot.hosts.iter().map(host)))
        }
    }
}

fn peers(peers: &[PeerView]) -> Markup {
    let row = |peer: &PeerView| {
        [
            text(&peer.url),
            figure(peer.load, ""),
            figure(peer.capacity, "/s"),
            text(peer.passed),
            verdict((!peer.usable).then_some("down"), "up"),
        ]
    };
    html! {
        @if peers.is_empty() {
            p.dim {
                "No peer's load is known here. That is needed only with " code { "--plain-clients" }
                ", by which agents share the clients that have no agent."
            }
        } @else {
            (table(["peer", "load", "capacity", "clients passed", "health"], peers.iter().map(row)))
        }
    }
}

fn rescue(view: Option<&View>) -> Markup {
    let Some(view) = view else {
        return html! {
            p.dim {
                "In no community. Give " code { "--community" }
                " to borrow other sites' bandwidth in a traffic spike."
            }
        };
    };
    let row = |party: &Party| {
        [
            text(&party.url),
            html! { @if let Some(alias) = &party.alias { (alias) } },
            text(show_rate(party.allowance)),
            bar(party.served / party.allowance.max(1.0), None),
        ]
    };
    let columns = |first| [first, "alias", "allowance", "in use"];
    html! {
        @match view.state {
            State::Normal => p {
                "No rescue is under way. This site can lend " (show_rate(view.free)) ", and knows "
                (view.candidates) " that could help it."
            }
            State::Sos => {
                p { "This site is getting help." }
                (table(columns("rescuer"), view.rescuers.iter().map(row)))
            }
            State::Rescue => {
                p {
                    "This site is helping, with "
                    (show_size((view.cache_memory_bytes + view.cache_disk_bytes) as f64)) " cached."
                }
                (table(columns("origin"), view.origins.iter().map(row)))
            }
        }
    }
}
