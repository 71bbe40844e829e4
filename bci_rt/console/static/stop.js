// STOP, on both pages. It imports nothing, so no other script's fault can take it away. It has a WebSocket of its own,
// which needs no token and is not one of the six connections that a browser allows for requests.

const LATE_MS = 800; // the daemon itself may take 0.5 s to confirm a stop
const PING_MS = 1500; // a socket that takes longer to answer a ping is replaced, since it may only seem open
const CONNECT_MS = 8000; // after many failures, a browser itself delays a new socket by up to 5 s
const RETRY_MS = 250;
const ADVICE = "Use the hardware emergency stop.";
const button = document.getElementById("stop"), alarm = document.getElementById("alarm");

let socket, deadline; // by which the socket must open, or answer the ping; null if it owes nothing
let pressedAt = history.state?.pressedAt ?? null; // of the first press that the daemon has not confirmed
let unsent = pressedAt !== null; // a press waits to be sent
let sentAt = null; // of the stop that waits for its answer
let problem = "", arrivedLate = "", escapeSeen = false;

// The daemon has confirmed every press, and the next can be sent.
export const stopIsReady = () => pressedAt === null && socket.readyState === WebSocket.OPEN;

function stop() {
  unsent = true;
  send();
  if (pressedAt === null) remember(Date.now());
  document.getElementById("arm")?.blur(); // Enter or Space must not undo it
  show();
}

// The history's state outlasts a reload.
function remember(time) {
  pressedAt = time;
  history.replaceState({pressedAt}, "");
}

function send() {
  if (!unsent || sentAt !== null || socket.readyState !== WebSocket.OPEN) return;
  socket.send("stop");
  [unsent, sentAt] = [false, Date.now()];
}

function retry(why) {
  [unsent, sentAt, problem] = [pressedAt !== null, null, why];
}

function confirmed() {
  const waited = Date.now() - pressedAt, time = new Date().toTimeString().slice(0, 8);
  if (waited > LATE_MS) arrivedLate = `STOP got through at ${time}, ${(waited / 1000).toFixed(1)} s after it was pressed. Click here to dismiss.`;
  [sentAt, problem] = [null, ""];
  send();
  remember(sentAt); // null, unless STOP was pressed again meanwhile
}

function connect() {
  if (socket) {
    socket.onopen = socket.onmessage = null;
    socket.close();
  }
  retry("");
  socket = new WebSocket(`ws://${location.host}/stop`);
  deadline = Date.now() + CONNECT_MS;
  socket.onopen = () => {
    deadline = null;
    check();
  };
  socket.onmessage = ({data}) => {
    const {stopped, error} = JSON.parse(data);
    deadline = null;
    if (stopped) confirmed();
    if (error) retry(error);
    show();
  };
}

function check() {
  if (socket.readyState > WebSocket.OPEN || (deadline !== null && Date.now() > deadline)) connect();
  send();
  if (deadline === null) {
    socket.send("ping");
    deadline = Date.now() + PING_MS;
  }
  show();
}

// Returns the kind of alarm, and its words.
function warning() {
  const open = socket.readyState === WebSocket.OPEN;
  if (pressedAt !== null && (!open || problem || Date.now() - pressedAt > LATE_MS)) {
    return ["failed", `STOP HAS NOT GOT THROUGH. ${ADVICE}\nThis page keeps trying. ${problem}`];
  }
  if (!open) return ["down", `STOP on this page has no connection. ${ADVICE}`];
  return arrivedLate ? ["late", arrivedLate] : ["none", ""];
}

function show() {
  const [kind, words] = warning();
  if (alarm.textContent !== words) [alarm.dataset.kind, alarm.textContent] = [kind, words];
  button.classList.toggle("unfocused", !document.hasFocus());
}

// Under an input method, `key` is "Process". A list or menu of the browser's own keeps the press, but not the release.
function onKey(event) {
  if (event.key !== "Escape" && !(event.code === "Escape" && event.key === "Process")) return;
  const pressed = event.type === "keydown";
  if (pressed || !escapeSeen) stop();
  escapeSeen = pressed;
}

connect();
addEventListener("keydown", onKey, true);
addEventListener("keyup", onKey, true);
addEventListener("blur", () => (escapeSeen = false)); // the release goes to another window
// In full screen the browser keeps Escape, and the page sees only that full screen has ended.
addEventListener("fullscreenchange", () => document.fullscreenElement || stop());
// The browser's menu and a drag would each keep Escape too.
for (const type of ["contextmenu", "dragstart"]) addEventListener(type, event => event.preventDefault());
button.onpointerdown = stop; // a press that slides off the button never becomes a click
button.onclick = event => event.detail || stop(); // from the keyboard
alarm.onclick = () => (arrivedLate = "");
setInterval(check, RETRY_MS);
