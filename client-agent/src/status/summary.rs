//! What `client-agent status` prints: each site's replicas, and why each gets what it does.

use std::cmp::Reverse;

use fareway_formats::units::{show_count, show_number, show_size, show_time};
use fareway_support::program::summary::{MAX_ROWS, MAX_SITES, Summary, Totals, cell, percent};
use serde::Deserialize;

/// The factor by which a time or a price must differ to be given as a reason.
const NOTABLE: f64 = 1.1;
/// The rows of a long table that are kept for replicas that are set aside.
const ROWS_FOR_SET_ASIDE: usize = 2;

#[derive(Deserialize)]
pub(crate) struct Status {
    #[serde(flatten)]
    totals: Totals,
    site_count: u64,
    sites: Vec<Site>,
}

#[derive(Deserialize)]
struct Site {
    site: String,
    source: String,
    failovers: Option<u64>,
    replicas: Vec<Replica>,
    #[serde(default)]
    tunnelled: bool,
    #[serde(default)]
    warnings: Vec<Warning>,
}

#[derive(Deserialize)]
struct Warning {
    text: String,
}

#[derive(Deserialize)]
struct Replica {
    url: String,
    rescuer: bool,
    requests: u64,
    probability: f64,
    time_ms: Option<f64>,
    #[serde(rename = "discount")]
    price: f64,
    ejected: Option<String>,
    set_aside: Option<String>,
    open_tunnels: Option<u64>,
    tunnel_bytes_received: Option<u64>,
}

impl Site {
    fn requests(&self) -> f64 {
        self.replicas.iter().map(|replica| replica.requests as f64).sum()
    }
}

impl Replica {
    /// Why it is a last resort, if it is. The first release tells only of ejection.
    fn fault(&self) -> Option<String> {
        let ejected = || self.ejected.as_ref().map(|cause| format!("has failed ({cause})"));
        self.set_aside.clone().or_else(ejected)
    }

    fn is_usable(&self) -> bool {
        self.fault().is_none()
    }
}

pub(crate) fn write(status: Status, url: &str, out: &mut Summary) {
    let Status { totals, site_count, mut sites } = status;
    out.line(totals.to_string());
    sites.sort_by_cached_key(|site| {
        (site.replicas.iter().any(Replica::is_usable), Reverse(site.requests() as u64))
    });
    sites.iter().for_each(|site| warn(site, out));
    sites.iter_mut().take(MAX_SITES).for_each(|site| describe(site, out));
    out.sites_left_out(site_count);
    if sites.iter().all(|site| site.requests() == 0.0) {
        advise(&sites, url, out);
    } else {
        out.paragraph(
            "The lower a replica's expected time and price, the likelier it is to be next.",
        );
    }
}

fn warn(site: &Site, out: &mut Summary) {
    let Site { site: name, replicas, warnings, .. } = site;
    for warning in warnings {
        out.warn(format!("{name} {}", warning.text));
    }
    match replicas.iter().filter(|replica| !replica.is_usable()).count() {
        _ if replicas.is_empty() => {
            out.warn(format!("{name} has no list of replicas yet; the agent's log says why"));
        }
        0 => {}
        aside if aside == replicas.len() => out.warn(format!("{name} has no working replica")),
        aside => out.warn(format!("{name} has {aside} of {} replicas set aside", replicas.len())),
    }
}

fn describe(site: &mut Site, out: &mut Summary) {
    let count = site.replicas.len();
    let failovers = site.failovers.map(|count| format!(", {}", show_count(count, "failover")));
    let replicas = show_count(count as u64, "replica") + &failovers.unwrap_or_default();
    out.paragraph(format!("{} ({}): {replicas}", site.site, site.source));
    site.replicas.sort_by(|a, b| b.probability.total_cmp(&a.probability));
    let (mut shown, aside): (Vec<_>, Vec<_>) = site.replicas.iter().partition(|r| r.is_usable());
    shown.truncate(MAX_ROWS - aside.len().min(ROWS_FOR_SET_ASIDE));
    let best = shown.iter().copied().find(|replica| replica.time_ms.is_some());
    shown.extend(aside.into_iter().take(MAX_ROWS - shown.len()));
    let all_requests = site.requests().max(1.0);
    let row = |replica: &&Replica| {
        let [amount, part] = if site.tunnelled {
            // A replica that has had no tunnel has no counts.
            let received = replica.tunnel_bytes_received.unwrap_or(0);
            [show_number(replica.open_tunnels.unwrap_or(0)), show_size(received as f64)]
        } else {
            [show_number(replica.requests), percent(replica.requests as f64 / all_requests)]
        };
        [
            format!("{}{}", replica.url, if replica.rescuer { " (rescuer)" } else { "" }),
            amount,
            part,
            percent(replica.probability),
            cell(replica.time_ms, |ms| show_time(ms / 1e3)),
            format!("{:.2}", replica.price),
            why(replica, best),
        ]
    };
    if count > 0 {
        let [amount, part] =
            if site.tunnelled { ["tunnels", "received"] } else { ["requests", "share"] };
        let columns = ["replica", amount, part, "next", "expected", "price", "why"];
        out.table(columns, shown.iter().map(row));
        out.rows_left_out(count, shown.len());
    }
}

/// How a replica compares with `best`, the likeliest of those that have answered.
fn why(replica: &Replica, best: Option<&Replica>) -> String {
    if let Some(fault) = replica.fault() {
        return format!("set aside: it {fault}");
    }
    if replica.probability == 0.0 {
        return "in reserve".into();
    }
    let Some((best, time)) = best.zip(replica.time_ms) else { return "no answer yet".into() };
    let is_slower = best.time_ms.is_some_and(|best| time > best * NOTABLE);
    match (is_slower, replica.price > best.price * NOTABLE) {
        _ if replica.url == best.url => "best now",
        (true, true) => "slower, higher price",
        (true, false) => "slower",
        (false, true) => "higher price",
        (false, false) => "about as good",
    }
    .into()
}

/// Tells a new user how to send the agent something.
fn advise(sites: &[Site], url: &str, out: &mut Summary) {
    out.paragraph("No request has gone to a replica yet. To send a program through the agent:");
    out.line(format!("  http_proxy={url} https_proxy={url} PROGRAM"));
    let mut configured = sites.iter().filter(|site| site.source == "configured");
    if let Some(name) = configured.find_map(|site| site.site.strip_prefix("http://")) {
        out.line(format!("or give it this base URL: {url}/{name}"));
        out.line(format!("If one uses the agent already, check that it asks for http://{name}"));
    } else if sites.is_empty() {
        out.line(
            "Sites with server agents then appear by themselves. For mirrors, start the agent",
        );
        out.line("with --site NAME=URL,URL.");
    }
}

#[cfg(test)]
mod tests;
