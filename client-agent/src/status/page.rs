//! The client agent's status page.

use fareway_formats::units::{show_count, show_number, show_size, show_time};
use fareway_support::status::page::{bar, figure, legend, table, text, verdict};
use maud::{Markup, html};

use super::{ReplicaView, SiteView, Snapshot, charts};

/// The most replicas shown for a site, the likeliest first.
const MAX_ROWS: usize = 30;

pub(super) fn render(snapshot: &Snapshot) -> Markup {
    let mut sites: Vec<&SiteView> = snapshot.sites.iter().collect();
    sites.sort_by_key(|site| site.timeline.is_none());
    let mut replicas = sites.iter().flat_map(|site| &site.replicas);
    let is_unused = replicas.all(|replica| replica.status.requests == 0);
    html! {
        @if is_unused { (first_run(snapshot)) }
        @for site in &sites { (render_site(site)) }
        @if snapshot.site_count > sites.len() {
            p.dim {
                "These are the " (sites.len()) " most recently used of "
                (show_count(snapshot.site_count as u64, "site")) "."
            }
        }
        @if !sites.is_empty() {
            p.dim {
                "The lower a replica's price w and its expected time T, the likelier it is to get "
                "the next request: its chance is in proportion to 1/(w·T)" sup { (snapshot.k) } ". "
                "Where a site has a tolerance, that is added to every T here, so that prices count for "
                "more. It delays no request."
            }
        }
    }
}

fn first_run(snapshot: &Snapshot) -> Markup {
    let url = &snapshot.own_url;
    let mut configured = snapshot.sites.iter().filter(|site| site.source == "configured");
    let name =
        configured.find_map(|site| site.site.to_string().strip_prefix("http://").map(String::from));
    html! {
        section {
            h2 { "Point a program at this agent" }
            p { "No request has gone to a replica yet. Most programs take a proxy from the shell:" }
            pre { "export http_proxy=" (url) "\nexport https_proxy=" (url) }
            p { "In a browser, set the HTTP proxy to that address, or give it this proxy script:" }
            pre { (url) "/proxy.pac?all" }
            @if let Some(name) = name {
                p { "A program that takes a base URL needs no proxy. Give it:" }
                pre { (url) "/" (name) }
            } @else {
                p {
                    "A site with server agents appears here once it has answered. To spread a "
                    "site over ordinary mirrors, start the agent with:"
                }
                pre { "--site NAME=URL,URL" }
            }
        }
    }
}

fn render_site(site: &SiteView) -> Markup {
    let mut facts = vec![site.source.to_owned()];
    let seen = site.timeline.as_ref().map(|timeline| timeline.failovers);
    let failovers = site.tally.map(|tally| tally.failovers).or(seen);
    facts.extend(failovers.map(|count| show_count(count, "failover")));
    let splits = site.tally.map(|tally| tally.split_downloads).filter(|count| *count > 0);
    facts.extend(splits.map(|count| show_count(count, "split download")));
    facts
        .extend((site.tolerance > 0.0).then(|| format!("tolerance {}", show_time(site.tolerance))));
    let aside = site.replicas.iter().filter(|replica| replica.set_aside.is_some()).count();
    html! {
        section {
            h2 {
                (site.site) " " small { (facts.join(" · ")) }
                @if aside > 0 { small { " · " } small.bad { (aside) " of " (site.replicas.len()) " set aside" } }
            }
            @for warning in &site.warnings { p.bad { "It " (warning.text) } }
            @if site.replicas.is_empty() && matches!(site.source, "configured" | "service") {
                p { "Its list of mirrors has not been fetched yet. The log says why." }
            } @else if site.replicas.is_empty() {
                p {
                    "Its list has not been read yet, so tunnels go straight to the site. The "
                    "log says why."
                }
            } @else {
                (replicas(site))
            }
            (tunnel_notes(site))
            @if let Some(timeline) = &site.timeline { (charts::render(timeline, site.tunnelled)) }
        }
    }
}

/// What the table leaves unsaid of the site's tunnels.
fn tunnel_notes(site: &SiteView) -> Markup {
    let open = site.replicas.iter().filter(|_| !site.tunnelled).filter_map(|replica| {
        Some((&replica.url, replica.tunnels.filter(|tunnels| tunnels.open > 0)?, ""))
    });
    let unlisted =
        site.unlisted.iter().map(|one| (&one.url, one.tunnels, ", though it is not listed"));
    html! {
        @for (url, tunnels, remark) in open.chain(unlisted).take(MAX_ROWS) {
            p {
                code { (url) } " has " (show_count(tunnels.open, "open tunnel")) (remark) ". "
                (show_size(tunnels.received as f64)) " has come from it in tunnels."
            }
        }
        @if site.tunnelled && !site.replicas.is_empty() {
            p.dim { "A tunnel carries any number of requests, which the agent cannot see." }
        }
    }
}

fn replicas(site: &SiteView) -> Markup {
    let colour = |replica: &ReplicaView| {
        site.timeline.as_ref()?.series.iter().position(|series| series.url == replica.url)
    };
    let all = &site.replicas;
    let mut shown: Vec<&ReplicaView> = all.iter().collect();
    if all.len() > MAX_ROWS {
        shown.sort_by(|a, b| b.status.probability.total_cmp(&a.status.probability));
        // The table is the charts' legend, so every replica with a line must be in it.
        shown.sort_by_key(|replica| colour(replica).is_none());
        let aside = shown.split_off(MAX_ROWS).into_iter().filter(|r| r.set_aside.is_some());
        shown.extend(aside.take(MAX_ROWS));
    }
    let row = |replica: &ReplicaView| {
        let ReplicaView { url, rescuer, status, set_aside, .. } = replica;
        let untried = status.time_ms.is_none() && set_aside.is_none();
        let trouble = set_aside.as_ref().map(|reason| format!("set aside: it {reason}"));
        let name = colour(replica).map_or_else(|| text(url), |colour| legend(colour, url));
        [
            html! { (name) @if *rescuer { " " small { "rescuer" } } },
            bar(status.probability, None),
            figure(status.price, ""),
            figure(status.time_ms, " ms"),
            text(show_number(status.requests)),
            if untried {
                html! { span.dim { "no answer yet" } }
            } else {
                verdict(trouble.as_deref(), "up")
            },
        ]
    };
    let columns = ["replica", "next request", "price", "expected time", "requests", "health"];
    let tunnel_row = |replica: &ReplicaView| {
        let [name, chance, price, time, _, health] = row(replica);
        let tunnels = replica.tunnels.unwrap_or_default();
        let [received, sent] = [tunnels.received, tunnels.sent].map(|n| text(show_size(n as f64)));
        [name, chance, price, time, text(show_number(tunnels.open)), received, sent, health]
    };
    let tunnel_columns = [
        "replica",
        "next tunnel",
        "price",
        "expected time",
        "open tunnels",
        "received",
        "sent",
        "health",
    ];
    html! {
        @if site.tunnelled {
            (table(tunnel_columns, shown.into_iter().map(tunnel_row)))
        } @else {
            (table(columns, shown.into_iter().map(row)))
        }
        @if all.len() > MAX_ROWS {
            p.dim { "The " (MAX_ROWS) " most used of " (all.len()) ", and some that are set aside." }
        }
    }
}
