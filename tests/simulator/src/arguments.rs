//! The command line of the simulator, the benchmarks and the soak: parts by name, and `--name=VALUE`.

/// The parts that the command line names, or all of them if it names none.
pub fn chosen<T>(parts: impl IntoIterator<Item = (&'static str, T)>) -> Vec<T> {
    let parts: Vec<(&str, T)> = parts.into_iter().collect();
    let is_option = |argument: &String| argument.starts_with("--") && argument.contains('=');
    let names: Vec<String> = std::env::args().skip(1).filter(|word| !is_option(word)).collect();
    if let Some(unknown) = names.iter().find(|name| parts.iter().all(|(known, _)| known != name)) {
        let known: Vec<&str> = parts.iter().map(|(name, _)| *name).collect();
        eprintln!("{unknown:?} must be one of {}", known.join(", "));
        std::process::exit(2);
    }
    parts
        .into_iter()
        .filter(|(name, _)| names.is_empty() || names.iter().any(|n| n == name))
        .map(|(_, part)| part)
        .collect()
}

/// The number in a `--name=NUMBER` argument, or else `default`.
pub fn option(name: &str, default: u64) -> u64 {
    text_option(name).map_or(default, |text| text.parse().expect("a whole number"))
}

/// The value of a `--name=VALUE` argument.
pub fn text_option(name: &str) -> Option<String> {
    std::env::args().find_map(|argument| Some(argument.strip_prefix(&format!("--{name}="))?.into()))
}

/// The text of the file in a `--name=FILE` argument.
pub fn file_option(name: &str) -> Option<String> {
    let path = text_option(name)?;
    Some(
        std::fs::read_to_string(&path)
            .unwrap_or_else(|error| panic!("cannot read {path}: {error}")),
    )
}

/// The square table of milliseconds in `--round-trips=FILE`.
pub fn round_trips() -> Option<Vec<Vec<f64>>> {
    let figure =
        |text: &str| text.parse().unwrap_or_else(|_| panic!("{text:?} should be a number"));
    let row = |line: &str| line.split_whitespace().map(figure).collect();
    Some(file_option("round-trips")?.lines().map(row).collect())
}
