//! `set-target`, `clear-target`, `drain` and `undrain`: orders to a running manager.

use clap::{Arg, ArgMatches, Command};
use fareway_formats::address::BaseUrl;
use fareway_support::control::Caller;
use fareway_support::program::{self, Failure};

use crate::settings::{self, Settings};
use crate::state::orders::Order;

pub(crate) fn describe() -> [Command; 4] {
    let url = |text: &str| text.parse::<BaseUrl>();
    let replicas =
        Arg::new("replicas").value_name("URL").num_args(1..).required(true).value_parser(url);
    let replicas = replicas.help("Replicas, by their advertised URLs");
    let targets = replicas
        .clone()
        .value_name("URL=WEIGHT")
        .value_parser(|text: &str| settings::target(&text.into()));
    let manager = Arg::new("manager").long("manager").value_name("URL").value_parser(url);
    [
        Command::new("set-target")
            .about("Change targets in a running manager; they are stored, and outrank --target")
            .arg(targets),
        Command::new("clear-target").about("Undo set-target").arg(&replicas),
        Command::new("drain")
            .about("Take replicas out of their sites' lists, until undrain")
            .arg(&replicas),
        Command::new("undrain").about("Undo drain").arg(&replicas),
    ]
    .map(|command| {
        command.arg(manager.clone().help("The manager; by default, the one at --listen"))
    })
}

pub(crate) async fn send(
    name: &str,
    arguments: &ArgMatches,
    settings: &Settings,
) -> Result<(), Failure> {
    let urls = || arguments.get_many("replicas").into_iter().flatten().cloned().collect();
    let order = match name {
        "set-target" => Order::SetTarget(
            arguments.get_many("replicas").into_iter().flatten().cloned().collect(),
        ),
        "clear-target" => Order::ClearTarget(urls()),
        "drain" => Order::Drain(urls()),
        _ => Order::Undrain(urls()),
    };
    let manager = arguments
        .get_one("manager")
        .cloned()
        .unwrap_or_else(|| BaseUrl::of_listener(settings.listen));
    let token = settings.token_file.clone().unwrap_or_default();
    if !token.is_set() && !manager.origin().is_loopback() {
        return Err(Failure::usage("--manager: is not on loopback, so --token-file is required"));
    }
    Caller::new(manager, token, settings.upstreams())
        .call(&order)
        .await
        .map_err(Failure::runtime)?;
    program::print("The change is in force, and stored.\n");
    Ok(())
}
