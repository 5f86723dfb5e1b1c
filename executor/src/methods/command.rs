//! A program as a method: params on standard input, the result on standard output.

use std::{io, pin::pin, process::ExitStatus, time::Duration};

use baton_shared::{
    Failure, Invalid, Json,
    api::LogLevel,
    config::{CommandMethod, Output},
    json::{self, Entries},
    limits,
};
use futures_util::future::BoxFuture;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    process::{ChildStderr, ChildStdin, ChildStdout},
};

use super::{
    Method, Outcome, cancelled, invalid_params,
    lines::{Line, Lines},
    process::{self, Group, KILL_WITHIN, PIPES_CLOSE_WITHIN, STDERR_BYTES},
};
use crate::{Context, context::OutsideCause};

pub struct Command(pub CommandMethod);

impl Method for Command {
    fn takes_batches(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        Box::pin(self.run(params, context))
    }

    fn stop_within(&self) -> Duration {
        KILL_WITHIN
    }

    fn runs_in_a_child(&self) -> bool {
        true
    }
}

impl Command {
    fn program(&self) -> &str {
        self.0.command.first().map_or("", String::as_str)
    }

    async fn run(&self, params: Json, context: &Context) -> Outcome {
        let spawned = Group::spawn(self.command_line(&params, context)?);
        let (mut group, stdin, stdout, stderr) = spawned.map_err(|error| self.cannot_start(&error))?;
        let (mut output, mut errors) = (Vec::new(), Vec::new());
        let ended = {
            // All at once, since the program may fill one pipe before it touches another.
            let mut pipes = pin!(async {
                let (input, errors) = (feed(stdin, &params), read_errors(stderr, &mut errors, context));
                tokio::try_join!(input, read_output(stdout, &mut output), errors).map(drop)
            });
            tokio::select! {
                () = context.stopped() => Err(cancelled()),
                ended = wait(&mut group, &mut pipes) => ended,
            }
        };
        // One that has succeeded may have been meant to start a daemon.
        if ended.as_ref().is_ok_and(ExitStatus::success) {
            return self.result(&output);
        }
        let _ = group.kill().await;
        let status = ended?;
        if process::was_asked_to_stop(status) {
            context.set_outside_cause(OutsideCause::Signal);
        }
        Err(self.failed(status, &errors))
    }

    fn command_line(&self, params: &Json, context: &Context) -> Result<tokio::process::Command, Failure> {
        let mut command = process::command(self.program(), &self.0.env, self.0.cwd.as_deref());
        for argument in self.0.command.iter().skip(1) {
            match argument.strip_prefix("[params.").and_then(|rest| rest.strip_suffix(']')) {
                Some(path) if !path.contains(['[', ']']) => command.arg(param(params, path)?),
                _ => command.arg(argument),
            };
        }
        command
            .envs(context.traceparent().map(|value| ("TRACEPARENT", value)))
            .env("BATON_TASK_ID", context.task_id().as_str())
            .env("BATON_JOB_ID", context.job_id())
            .env("BATON_STAGE", context.stage().to_string())
            .env("BATON_ATTEMPT", context.attempt().to_string())
            .env("BATON_ACTION", context.action().as_str())
            .env("BATON_IDEMPOTENCY_KEY", context.idempotency_key());
        Ok(command)
    }

    fn result(&self, output: &[u8]) -> Outcome {
        let text = String::from_utf8_lossy(output);
        match self.0.output {
            Output::Text => Ok(Json::string(text.strip_suffix('\n').unwrap_or(&text))),
            Output::Json => text.parse().map_err(|error: Invalid| {
                Failure::new(Failure::ERROR, format!("the output of `{}` is {error}", self.program()))
            }),
        }
    }

    fn cannot_start(&self, error: &io::Error) -> Failure {
        let message = process::cannot_start(self.program(), self.0.cwd.as_deref(), error);
        match error.kind() {
            io::ErrorKind::ArgumentListTooLong => invalid_params(message),
            _ => Failure::new(Failure::ERROR, message),
        }
    }

    fn failed(&self, status: ExitStatus, errors: &[u8]) -> Failure {
        let how = process::ending(status);
        let errors = String::from_utf8_lossy(errors);
        let colon = if errors.trim().is_empty() { "" } else { ": " };
        Failure::new(Failure::ERROR, format!("`{}` {how}{colon}{}", self.program(), errors.trim()))
            .details(Entries(vec![("exit_code", status.code())]))
    }
}

/// Waits for the program and for the end of its output, in either order.
async fn wait(
    group: &mut Group,
    mut pipes: impl Future<Output = Result<(), Failure>> + Unpin,
) -> Result<ExitStatus, Failure> {
    tokio::select! {
        read = &mut pipes => {
            read?;
            Ok(group.wait().await?)
        }
        status = group.wait() => {
            tokio::time::timeout(PIPES_CLOSE_WITHIN, pipes).await.unwrap_or(Ok(()))?;
            Ok(status?)
        }
    }
}

/// The text of the argument `[params.{path}]`.
fn param(params: &Json, path: &str) -> Result<String, Failure> {
    let refuse = |cause| invalid_params(Invalid::at(format_args!("params.{path}"), cause));
    let value = path.split('.').try_fold(params.raw(), json::child);
    let value = value.ok_or_else(|| refuse("missing, and the command needs it as an argument"))?;
    if !value.get().starts_with('"') {
        return Ok(value.get().to_owned());
    }
    json::string(value)
        .filter(|text| !text.contains('\0'))
        .ok_or_else(|| refuse("an argument cannot hold a NUL or half of a surrogate pair"))
}

async fn feed(mut stdin: ChildStdin, params: &Json) -> Result<(), Failure> {
    // A program is free not to read its input.
    let _ = stdin.write_all([params.text(), "\n"].concat().as_bytes()).await;
    Ok(())
}

async fn read_output(stdout: ChildStdout, output: &mut Vec<u8>) -> Result<(), Failure> {
    // The last newline is not part of the result.
    let most = limits::RESULT_BYTES + 1;
    let mut stdout = stdout.take(most as u64 + 1);
    while stdout.read_buf(output).await? > 0 {}
    if output.len() > most {
        let error = Invalid::too_large("the command's output", limits::RESULT_BYTES);
        return Err(Failure::new(Failure::RESULT_TOO_LARGE, error).permanent());
    }
    Ok(())
}

/// Logs each line, and keeps the last of them in `tail`.
async fn read_errors(stderr: ChildStderr, tail: &mut Vec<u8>, context: &Context) -> Result<(), Failure> {
    let mut lines = Lines::new(stderr, limits::LOG_LINE_BYTES);
    while let Some(Line { text, is_cut }) = lines.next().await {
        tail.extend(text.bytes().chain((!is_cut).then_some(b'\n')));
        tail.drain(..tail.len().saturating_sub(STDERR_BYTES));
        context.log(LogLevel::Info, text);
    }
    Ok(())
}
