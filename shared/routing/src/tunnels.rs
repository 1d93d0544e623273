//! T for a tunnel, whose requests cannot be seen. It rests on what the replicas say of themselves.
//!
//! A client agent routes by it, and a server agent uses the same figures to see that it is slow.

use fareway_formats::wire::Profile;

/// Each request takes a round trip, and a new connection's handshakes and slow start about as many.
const ROUND_TRIPS: f64 = 2.0;
/// Seconds added to every T. A user notices no finer difference, and k would magnify its noise.
const JITTER: f64 = 0.02;
/// The most seconds assumed of a replica that has served nothing. Otherwise a site's only busy
/// replica could never look slow.
const MAX_UNTRIED_TIME: f64 = 0.1;

/// The seconds that a request spends at a replica, at work and in its queue. `None` if it has
/// served nothing yet.
pub fn time_at_server(profile: &Profile) -> Option<f64> {
    let service = profile.service?;
    // By Little's law, for a replica that is working at its capacity.
    let when_full = profile.capacity.zip(profile.busy).map(|(capacity, busy)| busy / capacity);
    Some(service.max(when_full.unwrap_or(0.0)))
}

/// What is assumed of a replica that has served nothing, where the `best` of the others is known.
pub fn untried_time(best: Option<f64>) -> f64 {
    best.map_or(0.0, |best| best.min(MAX_UNTRIED_TIME))
}

/// T, from the seconds of a round trip and of [`time_at_server`].
pub fn time(round_trip: f64, at_server: f64) -> f64 {
    ROUND_TRIPS * round_trip + at_server + JITTER
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn load_counts_only_once_requests_queue() {
        let with = |busy| {
            let (service, capacity) = (Some(0.1), Some(40.0));
            time_at_server(&Profile { service, capacity, busy: Some(busy), price: None })
        };
        assert_eq!([with(0.0), with(4.0), with(20.0)], [Some(0.1), Some(0.1), Some(0.5)]);
        assert_eq!(time_at_server(&Profile::default()), None);
    }
}
