//! Alpine's `repositories`, which looks like a plain list. Its lines are different repositories, and
//! not mirrors of one.

use fareway_support::config::Invalid;

use super::{bad_line, lines};

pub(super) fn refuse_repositories(content: &str) -> Result<(), Invalid> {
    let mut first = None;
    for (number, line) in lines(content) {
        let Some(own) = repository(line) else { continue };
        if *first.get_or_insert(own) != own || line.starts_with('@') {
            let cause = format!(
                "is one of Alpine's repositories, and not a mirror of the others; list each \
                 mirror up to /{}",
                own.0
            );
            return Err(bad_line(number, line, cause));
        }
    }
    Ok(())
}

/// The branch and the name that a URL ends with.
fn repository(url: &str) -> Option<(&str, &str)> {
    let mut segments = url.trim_end_matches('/').rsplit('/');
    let (name, branch) = (segments.next()?, segments.next()?);
    let is_numbered = branch.strip_prefix('v').is_some_and(|number| number.parse::<f32>().is_ok());
    let is_branch = is_numbered || matches!(branch, "edge" | "latest-stable");
    (is_branch && matches!(name, "main" | "community" | "testing")).then_some((branch, name))
}
