//! The policies and monitors that can be chosen by name.

use std::sync::Arc;

use fareway_support::config::{Invalid, parse};
use fareway_support::program::{Failure, Launch};

use crate::load::{Cpu, Monitor, Readings};
use crate::policy::{self, Policy};
use crate::settings::Settings;

/// A server agent with policies or monitors of your own, beside those that ship.
///
/// `examples/custom_policy.rs` is a whole program.
#[derive(Default)]
#[must_use]
pub struct Extensions {
    policies: Vec<(&'static str, Box<dyn Policy>)>,
    monitors: Vec<(&'static str, Box<dyn Monitor>)>,
}

/// What the settings have chosen.
pub(super) struct Chosen {
    pub(super) policy: Arc<dyn Policy>,
    pub(super) monitors: Vec<(&'static str, Box<dyn Monitor>)>,
}

impl Extensions {
    /// Offers a policy as `--policy name`. It takes precedence over a shipped one of that name.
    pub fn policy(mut self, name: &'static str, policy: impl Policy + 'static) -> Self {
        self.policies.push((name, Box::new(policy)));
        self
    }

    /// Offers a monitor as `--monitor name`. It takes precedence over a shipped one of that name.
    pub fn monitor(mut self, name: &'static str, monitor: impl Monitor + 'static) -> Self {
        self.monitors.push((name, Box::new(monitor)));
        self
    }

    pub(super) fn choose(mut self, launch: &Launch<Settings>) -> Result<Chosen, Failure> {
        let settings = &launch.settings;
        self.policies.extend(policy::built_in(settings.bandwidth_weight, settings.load_weight));
        self.monitors.push((Readings::CPU, Box::new(Cpu::default())));
        let (_, policy) = take(&mut self.policies, &settings.policy)
            .map_err(|cause| launch.reject("policy", cause))?;
        let mut names = settings.monitor.clone();
        names.extend(settings.load.needs_cpu().then(|| Readings::CPU.into()));
        names.sort();
        names.dedup();
        let monitors =
            names.iter().map(|name| take(&mut self.monitors, name)).collect::<Result<_, _>>();
        let monitors = monitors.map_err(|cause| launch.reject("monitor", cause))?;
        Ok(Chosen { policy: policy.into(), monitors })
    }
}

fn take<T>(offered: &mut Vec<(&'static str, T)>, name: &str) -> Result<(&'static str, T), Invalid> {
    match offered.iter().position(|(known, _)| known.eq_ignore_ascii_case(name)) {
        Some(index) => Ok(offered.remove(index)),
        None => Err(format!(
            "{name:?} {}",
            parse::not_one_of(name, offered.iter().map(|(known, _)| *known))
        )
        .into()),
    }
}
