//! Documents made from the command line's own definition, so that they cannot drift from it.

use std::fmt::Write;

use clap::{Arg, ArgMatches, Command};
use clap_complete::Shell;

pub(super) fn describe() -> Command {
    let kinds = ["man", "config", "reference", "bash", "zsh", "fish", "powershell"];
    Command::new("generate")
        .about("Print a manual page, a commented configuration, a table of settings or shell completions")
        .arg(Arg::new("KIND").required(true).value_parser(kinds))
}

pub(super) fn run(mut command: Command, arguments: &ArgMatches) -> std::io::Result<String> {
    let name = command.get_name().to_owned();
    let mut out = Vec::new();
    match arguments.get_one::<String>("KIND").map_or("", String::as_str) {
        "config" => return Ok(config(&command)),
        "reference" => return Ok(reference(&command)),
        kind => match kind.parse::<Shell>() {
            Ok(shell) => clap_complete::generate(shell, &mut command, name, &mut out),
            Err(_) => clap_mangen::Man::new(command).render(&mut out)?,
        },
    }
    Ok(String::from_utf8_lossy(&out).into_owned())
}

/// A setting, as its help describes it.
struct Described {
    name: String,
    /// `None` for a switch.
    value_name: Option<String>,
    help: String,
    default: Option<String>,
}

fn settings(command: &Command) -> impl Iterator<Item = Described> {
    command.get_arguments().map(|flag| {
        let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
        let help = help.split(" [env: ").next().unwrap_or_default();
        let (help, default) = help
            .split_once(" [default: ")
            .map_or((help, None), |(help, rest)| (help, rest.strip_suffix(']')));
        let value_name = flag.get_value_names().and_then(<[_]>::first).map(ToString::to_string);
        Described {
            name: flag.get_id().to_string(),
            value_name,
            help: help.into(),
            default: default.map(Into::into),
        }
    })
}

fn config(command: &Command) -> String {
    let name = command.get_name();
    let mut out = format!("# Settings for {name}. Check them with: {name} check --config FILE\n");
    for setting in settings(command).filter(|setting| setting.name != "config") {
        let mut column = usize::MAX / 2;
        for word in setting.help.split(' ') {
            if column + word.len() >= 90 {
                out += "\n#";
                column = 1;
            }
            let _ = write!(out, " {word}");
            column += 1 + word.len();
        }
        let value = match (setting.default, setting.value_name) {
            (Some(default), _) => format!("{default:?}"),
            (_, Some(example)) if setting.help.ends_with("Repeatable.") => format!("[{example:?}]"),
            (_, Some(example)) => format!("{example:?}"),
            (None, None) => "false".into(),
        };
        let _ = writeln!(out, "\n#{} = {value}", setting.name);
    }
    out
}

fn reference(command: &Command) -> String {
    let mut out = String::from("| setting | default | meaning |\n|---|---|---|\n");
    for Described { name, value_name, help, default } in settings(command) {
        let flag = format!(
            "{}{name} {}",
            if name.len() == 1 { "-" } else { "--" },
            value_name.unwrap_or_default()
        );
        let default = default.map(|default| format!("`{default}`")).unwrap_or_default();
        let _ =
            writeln!(out, "| `{}` | {default} | {} |", flag.trim_end(), help.replace('*', "\\*"));
    }
    out
}
