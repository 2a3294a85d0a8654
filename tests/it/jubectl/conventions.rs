//! What every command has in common: help, exit codes, dashes, and how the store is named.

use crate::support::jubectl::Jubectl;

#[test]
fn every_command_has_help_with_examples_and_is_completed() {
    let ctl = Jubectl::bare();
    let (help, completions) = (ctl.run("--help").text(), ctl.run("completions bash").text());
    let listed = help
        .lines()
        .skip_while(|line| *line != "Commands:")
        .skip(1)
        .map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = listed.filter(|command| *command != "help").collect();
    assert!(commands.len() > 20);
    for command in commands {
        let help = ctl.run(&format!("{command} --help")).text();
        assert!(help.split_once("Examples:").unwrap().1.contains(&format!("jubectl {command}")), "{help}");
        assert!(completions.contains(command));
    }
    assert_eq!(ctl.run("--version").text(), concat!("jubectl ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn keys_and_values_may_begin_with_a_dash_but_a_misspelt_option_is_no_value() {
    let ctl = Jubectl::on_file();
    for line in ["set -k -hello --ttl 1h", "set -- --k --json", "add -1 -2"] {
        ctl.run(line).text();
    }
    assert_eq!(ctl.run("scan -").text(), "--k\t--json\n-1\t-2\n-k\t-hello\n");
    ctl.run("set k --byte").says(2, "--bytes");
    ctl.run("scan --revrse").says(2, "--reverse");
}

#[test]
fn wrong_usage_is_exit_code_2() {
    let ctl = Jubectl::bare();
    ctl.run("gett k").says(2, "get");
    ctl.run("--file a get k --addr unix:b").says(2, "two stores");
    ctl.run("--file a validate b").says(2, "two stores");
    ctl.run("repair").says(2, "FILE is missing");
    ctl.run("grow 1,5g").says(2, "not a size");
}

#[test]
fn only_init_and_restore_create_a_store() {
    let ctl = Jubectl::bare();
    for command in ["get k", "set k v", "info", "export out", "import -", "validate", "repair", "compact"] {
        ctl.run(&format!("--file typo.jube {command}")).says(4, "typo.jube");
    }
    assert_eq!(ctl.files(), [""; 0]);
}

#[test]
fn a_foreign_file_is_exit_code_3_and_stays_untouched() {
    let ctl = Jubectl::bare();
    let letter = "Dear Ada,\n".repeat(5000);
    ctl.write("letter", &letter);
    for command in ["set k v", "info", "validate", "dump-manifest", "repair --accept-data-loss", "compact"] {
        ctl.run(&format!("--file letter {command}")).says(3, "letter");
    }
    ctl.run("init letter --size 16m").says(4, "exists");
    assert_eq!(ctl.read("letter"), letter.as_bytes());
}

#[test]
fn a_file_in_use_or_a_server_out_of_reach_is_exit_code_4() {
    let ctl = Jubectl::on_file();
    let _open = ctl.store();
    ctl.run("get k").says(4, "data.jube");
    Jubectl::bare().run("get k").says(4, "no-server");
}
