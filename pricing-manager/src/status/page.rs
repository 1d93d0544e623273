//! The manager's status page.

use fareway_formats::units::show_size;
use fareway_support::control::Offer;
use fareway_support::status::page::{
    COLOURS, Line, Times, bar, chart, figure, legend, table, text,
};
use maud::{Markup, html};

use super::WORRYING_SILENCE;
use super::{ReplicaView, SiteView, Snapshot};
use crate::state::pool::Balance;
use crate::storage::Role;

/// The most sites, and the most rows of one table.
const MAX_SHOWN: usize = 100;

pub(super) fn render(snapshot: &Snapshot) -> Markup {
    let offer = |offer: &Offer| [text(&offer.url), text(format!("{}/s", show_size(offer.free)))];
    html! {
        @if let Role::Follower(leader) = &snapshot.role {
            p.dim {
                "This manager is a standby, and shows the stored lists and prices. The leader, "
                code { (leader) } ", has the loads."
            }
        }
        @if let Some(cause) = &snapshot.etcd_trouble {
            p.bad { "The state cannot be kept in etcd: " (cause) }
        }
        @for warning in snapshot.warnings.iter().take(MAX_SHOWN) {
            p.bad { code { (warning.url) } " " (warning.cause) }
        }
        @if snapshot.sites.is_empty() {
            section {
                h2 { "No site yet" }
                p {
                    "A site appears here as soon as one of its server agents is started with "
                    code { "--manager" } " and this address."
                }
            }
        }
        @for site in snapshot.sites.iter().take(MAX_SHOWN) { (render_site(site, snapshot)) }
        @if snapshot.sites.len() > MAX_SHOWN {
            p.dim { "The first " (MAX_SHOWN) " of " (snapshot.sites.len()) " sites." }
        }
        @if !snapshot.drained.is_empty() {
            section { h2 { "Drained" } @for url in &snapshot.drained { p { code { (url) } } } }
        }
        @if !snapshot.community.is_empty() {
            section {
                h2 { "Rescue community" }
                (table(
                    ["member", "can lend"],
                    snapshot.community.iter().take(MAX_SHOWN).map(offer),
                ))
            }
        }
    }
}

fn render_site(site: &SiteView, snapshot: &Snapshot) -> Markup {
    let aim = match site.balance {
        Balance::Ceiling => "a price rises only past the ceiling",
        Balance::Capacity => "shares are steered by capacity",
        Balance::Shares => "shares are steered to the targets",
    };
    let row = |(index, replica): (usize, &ReplicaView)| {
        [
            legend(index, &replica.url),
            bar(replica.share, replica.target),
            figure(replica.target.map(|target| target * 100.0), "%"),
            figure(replica.price * replica.surcharge, ""),
            figure(replica.load_per_second, &format!(" {}/s", snapshot.load_unit)),
            figure(replica.capacity.map(|_| replica.utilisation * 100.0), "%"),
        ]
    };
    let lines = |figure: fn(&(f64, f64)) -> f64, has_goal: bool| {
        let line = |(colour, replica): (usize, &ReplicaView)| Line {
            values: replica.history.values(figure),
            goal: replica.target.filter(|_| has_goal),
            colour: Some(colour),
        };
        site.replicas.iter().take(COLOURS).enumerate().map(line).collect::<Vec<_>>()
    };
    let shares = lines(|(share, _)| *share, true);
    let prices = lines(|(_, price)| *price, false);
    html! {
        section {
            h2 { (site.site) " " small { (aim) } }
            @if site.silent_seconds > WORRYING_SILENCE {
                p.bad {
                    (format!("No replica has reported for {:.0} s. Clients keep the last list.", site.silent_seconds))
                }
            }
            (table(
                ["replica", "share", "target", "price", "load", "busy"],
                site.replicas.iter().take(MAX_SHOWN).enumerate().map(row),
            ))
            @if site.replicas.len() > MAX_SHOWN {
                p.dim { "The first " (MAX_SHOWN) " of " (site.replicas.len()) " replicas." }
            }
            @if let Some(clients) = &site.clients {
                p.dim {
                    (format!(
                        "The tolerance is {:.0} ms: clients reckon each replica that much slower, so that \
                         prices outweigh small differences in speed. No request is delayed. Clients seem \
                         to use a k of {:.1}, and to follow a new price after {:.1} rounds.",
                        site.tolerance_seconds * 1e3, clients.k, clients.lag_rounds,
                    ))
                }
            }
            @if snapshot.role == Role::Leader {
                div.charts {
                    (chart(
                        &html! { "Shares" small { "targets are dashed" } },
                        &shares,
                        0.1,
                        Times::every(snapshot.interval_seconds),
                        |top| format!("{:.0}%", top * 100.0),
                    ))
                    (chart(
                        &html! { "Prices" },
                        &prices,
                        2.0,
                        Times::every(snapshot.interval_seconds),
                        |top| format!("w = {top:.1}"),
                    ))
                }
            }
        }
    }
}
