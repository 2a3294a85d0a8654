//! What each command of the language takes: the one table behind parsing, help and completion.

#[derive(Debug, PartialEq)]
pub struct Usage {
    pub name: &'static str,
    pub operands: &'static str,
    /// Each as `--name`, or `--name VALUE`.
    pub options: &'static [&'static str],
    pub about: &'static str,
    pub examples: &'static [&'static str],
    /// What people who know other stores may try instead.
    pub guesses: &'static [&'static str],
}

const PLAIN: Usage = Usage { name: "", operands: "", options: &[], about: "", examples: &[], guesses: &[] };

pub const CONDITIONS: [&str; 9] = ["exists", "absent", "==", ">=", "<=", ">", "<", "type", "revision"];

pub const COMMANDS: &[Usage] = &[
    Usage { name: "get", operands: "KEY…", about: "Read keys", guesses: &["read"], ..PLAIN },
    Usage {
        name: "set",
        operands: "KEY VALUE",
        options: &["--ttl DURATION", "--keep-ttl", "--nx", "--xx", "--flags N", "--int", "--bytes"],
        about: r#"Write an integer (12), text (ada, "12") or bytes (b"\0")"#,
        examples: &["set stock 12", r#"set greeting "hello, world" --ttl 1h"#, "set owner ada --nx"],
        guesses: &["put", "write", "insert"],
    },
    Usage {
        name: "delete",
        operands: "[KEY…]",
        options: &["--prefix PREFIX"],
        about: "Delete keys, or every key with a prefix",
        examples: &["delete stock", "delete --prefix session:"],
        guesses: &["remove", "rm"],
    },
    Usage {
        name: "add",
        operands: "KEY DELTA",
        about: "Add to an integer; an absent key counts as 0",
        examples: &["add stock -1"],
        guesses: &["increment", "sub"],
        ..PLAIN
    },
    Usage {
        name: "expire",
        operands: "KEY DURATION",
        about: "Give a key a time to live",
        examples: &["expire lease 30s"],
        ..PLAIN
    },
    Usage { name: "persist", operands: "KEY", about: "Take away its time to live", ..PLAIN },
    Usage { name: "ttl", operands: "KEY", about: "Show how long a key has left to live", ..PLAIN },
    Usage {
        name: "scan",
        operands: "[PREFIX]",
        options: &["--prefix PREFIX", "--start KEY", "--end KEY", "--limit N", "--reverse", "--keys-only"],
        about: "List keys and their values, in order",
        examples: &["scan order: --reverse --limit 10"],
        guesses: &["list", "ls", "range"],
    },
    Usage {
        name: "count",
        operands: "[PREFIX]",
        options: &["--prefix PREFIX", "--start KEY", "--end KEY"],
        about: "Count keys",
        ..PLAIN
    },
    Usage {
        name: "assert",
        operands: "KEY CONDITION",
        about: "Fail the transaction unless the condition holds",
        examples: &[
            "assert lease absent",
            "assert owner exists",
            "assert owner == ada",
            "assert stock >= 1",
            "assert stock type int",
            "assert stock revision 42",
        ],
        guesses: &["check", "require", "if"],
        ..PLAIN
    },
    Usage { name: "begin", about: "Start a transaction", guesses: &["multi", "start", "txn"], ..PLAIN },
    Usage {
        name: "commit",
        about: "Make its writes, if nothing that it read has changed",
        guesses: &["exec", "end"],
        ..PLAIN
    },
    Usage { name: "rollback", about: "Discard its writes", guesses: &["abort", "discard"], ..PLAIN },
    Usage { name: "ping", about: "Check that the store answers", ..PLAIN },
    Usage { name: "info", about: "Show how the store is doing", guesses: &["status", "stats"], ..PLAIN },
    Usage {
        name: "help",
        operands: "[COMMAND]",
        about: "Explain a command",
        guesses: &["?", "--help"],
        ..PLAIN
    },
    Usage { name: "exit", about: "Leave the shell, as Ctrl-D does", guesses: &["q", "\\q", "bye"], ..PLAIN },
];

/// The name that the table has for a command or an option that goes by two.
pub fn usual_name(typed: &str) -> &str {
    const SECOND_NAMES: [(&str, &str); 4] =
        [("del", "delete"), ("quit", "exit"), ("--from", "--start"), ("--to", "--end")];
    SECOND_NAMES
        .iter()
        .find(|(second, _)| second.eq_ignore_ascii_case(typed))
        .map_or(typed, |(_, usual)| usual)
}

impl Usage {
    pub fn named(name: &str) -> Option<&'static Self> {
        let name = usual_name(name);
        COMMANDS.iter().find(|usage| usage.name.eq_ignore_ascii_case(name))
    }

    pub fn option_names(&self) -> impl Iterator<Item = &'static str> {
        self.options.iter().map(|option| option.split(' ').next().unwrap_or(option))
    }

    /// The name and operands.
    pub fn outline(&self) -> String {
        format!("{} {}", self.name, self.operands).trim_end().to_owned()
    }

    /// The outline with every option.
    pub fn synopsis(&self) -> String {
        self.options.iter().fold(self.outline(), |synopsis, option| format!("{synopsis} [{option}]"))
    }
}

/// Help for one command, or an overview of all.
pub fn help(topic: Option<&Usage>) -> String {
    let Some(usage) = topic else {
        let lines = COMMANDS.iter().map(|usage| format!("  {:<22}{}\n", usage.outline(), usage.about));
        return lines.collect::<String>()
            + "\"help set\" shows options and examples. Tab completes commands and keys.\n";
    };
    let examples = usage.examples.iter().map(|example| format!("    {example}\n"));
    format!("{}\n  {}\n{}", usage.synopsis(), usage.about, examples.collect::<String>())
}
