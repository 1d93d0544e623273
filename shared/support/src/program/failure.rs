//! How a program ends when it cannot go on.

/// Why a program stops early.
#[derive(Debug)]
pub enum Failure {
    /// Bad usage or configuration, one problem an entry: exit code 2.
    Usage(Vec<String>),
    /// Anything else: exit code 1.
    Runtime(String),
    /// Another program's exit code, to pass on. That program has said what was wrong.
    Passed(u8),
}

impl Failure {
    /// A single problem of usage or configuration.
    pub fn usage(problem: impl ToString) -> Self {
        Self::Usage(vec![problem.to_string()])
    }

    /// A problem that is not of usage or configuration.
    pub fn runtime(problem: impl ToString) -> Self {
        Self::Runtime(problem.to_string())
    }

    pub(super) fn problems(&self) -> &[String] {
        match self {
            Self::Usage(problems) => problems,
            Self::Runtime(problem) => std::slice::from_ref(problem),
            Self::Passed(_) => &[],
        }
    }

    pub(super) fn exit_code(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Runtime(_) => 1,
            Self::Passed(code) => *code,
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Runtime(error.to_string())
    }
}
