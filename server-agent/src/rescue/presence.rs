//! Keeps this agent known to others: its offer in the registries, and its records in the DNS.

use std::time::{Duration, Instant};

use fareway_proxy::Upstreams;
use fareway_support::control::{Caller, Offer};
use futures_util::future::join_all;
use tokio::time::sleep;
use tracing::{info, warn};

use super::community::Community;
use crate::backend::Readiness;

/// How often an agent registers when nothing has changed.
const REGISTRATION: Duration = Duration::from_secs(2);
/// How many times in a control interval the offer, and the DNS records, are checked for a change.
const OFFER_CHECKS: u32 = 4;
const DNS_CHECKS: u32 = 2;
/// The pause after a failed DNS update, so that a broken server does not fill the log.
const DNS_RETRY: Duration = Duration::from_secs(10);

/// Tells the registries what this agent can lend, and learns from them who could help it.
pub(super) async fn register(community: &Community, readiness: &Readiness, upstreams: &Upstreams) {
    let member = &community.member;
    let caller = |url| Caller::new(url, member.token.clone(), upstreams.clone());
    let mut callers: Vec<Caller> = member.registries.iter().cloned().map(caller).collect();
    // When it last registered and what it offered, and whether any registry took that.
    let mut last = None;
    let mut was_heard = None;
    loop {
        let free = if readiness.is_stopping() { 0.0 } else { community.control.lock().free() };
        // An agent that lacks help asks for candidates more often.
        let is_wanting = community.control.lock().origin.is_wanting;
        let period = if is_wanting { member.interval } else { REGISTRATION };
        let is_due = |(at, offered): (Instant, f64)| offered != free || at.elapsed() >= period;
        if last.is_none_or(is_due) {
            last = Some((Instant::now(), free));
            let offer = Offer { url: member.url.clone(), free };
            let replies = join_all(callers.iter_mut().map(|caller| caller.call(&offer))).await;
            let is_heard = replies.iter().any(Result::is_ok);
            if was_heard.replace(is_heard) != Some(is_heard) {
                match &replies[0] {
                    Err(cause) if !is_heard => {
                        warn!("no registry answers; keeping the known candidates: {cause}")
                    }
                    _ => info!("registered with the community"),
                }
            }
            if is_heard {
                let offers = replies.into_iter().flatten().flatten().collect();
                community.control.lock().on_candidates(offers);
            }
        }
        sleep(member.interval.min(REGISTRATION) / OFFER_CHECKS).await;
    }
}

pub(super) async fn keep_records(community: &Community, readiness: &Readiness) {
    while community.dns.is_some() && !readiness.is_stopping() {
        let is_published = community.publish_records().await;
        sleep(if is_published { community.member.interval / DNS_CHECKS } else { DNS_RETRY }).await;
    }
}
