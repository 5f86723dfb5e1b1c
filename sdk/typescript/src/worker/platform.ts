/** Ends the process where no worker can run. */
export function refuseWindows(): void {
  if (process.platform !== "win32") return;
  console.error(
    "Baton's workers and its `baton` command do not run on Windows itself. Start them in WSL. " +
      "Enqueueing and `app.testing()` work here.",
  );
  process.exit(1);
}
