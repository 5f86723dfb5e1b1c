// The manager writes times in UTC, and this shows them in the reader's zone.
const ZONE = new Intl.DateTimeFormat(undefined, { timeZoneName: "short" });

function localize(page) {
  for (const time of page.querySelectorAll("time[data-clock]")) {
    const at = new Date(time.dateTime);
    const local = new Date(at - at.getTimezoneOffset() * 60000).toISOString();
    const zone = () => ZONE.formatToParts(at).find((part) => part.type === "timeZoneName").value;
    const [day, clock] = [local.slice(0, 10), local.slice(11, time.dataset.clock === "date" ? 19 : 23)];
    time.textContent = time.dataset.clock === "time" ? clock : `${day} ${clock} ${zone()}`;
  }
}
