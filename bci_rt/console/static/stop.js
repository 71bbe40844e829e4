// STOP, on both pages. It imports nothing, so no other script's fault can take it away. It has a WebSocket of its own,
// which needs no token and is not one of the six connections that a browser allows for requests.

const LATE_MS = 800; // the daemon itself may take 0.5 s to confirm a stop
const PING_MS = 1500; // a socket that takes longer to answer a ping is replaced, since it may only seem open
const CONNECT_MS = 8000; // after many failures, a browser itself delays a new socket by up to 5 s
const RETRY_MS = 250;
const RELEASE_MS = 500; // a release this soon after its press sends no second stop
const ADVICE = "Use the hardware emergency stop.";
const button = document.getElementById("stop"), alarm = document.getElementById("alarm");

let socket;
let deadline; // by which the socket must open, or answer the ping; null if no answer is due
let pressedAt = history.state?.pressedAt ?? null; // of the first press that the daemon has not confirmed
let unsent = pressedAt !== null; // a press waits to be sent
let sentAt = null; // of the stop that waits for its answer
let problem = ""; // why the last stop failed
let arrivedLate = ""; // the message about a stop that was slow
let lastPress = -Infinity; // of Escape or the button, if nothing else has been pressed or released since

// The daemon has confirmed every press, and the next can be sent.
export const stopIsReady = () => pressedAt === null && socket.readyState === WebSocket.OPEN;

function stop() {
  unsent = true;
  send();
  if (pressedAt === null) remember(Date.now());
  document.getElementById("arm")?.blur(); // Enter or Space must not undo it
  show();
}

// The history's state is kept when the page is reloaded.
function remember(time) {
  pressedAt = time;
  history.replaceState({pressedAt}, "");
}

function send() {
  if (!unsent || sentAt !== null || socket.readyState !== WebSocket.OPEN) return;
  socket.send("stop");
  unsent = false;
  sentAt = Date.now();
}

function retry(why) {
  unsent = pressedAt !== null;
  sentAt = null;
  problem = why;
}

function confirmed() {
  const waited = Date.now() - pressedAt, time = new Date().toTimeString().slice(0, 8);
  if (waited > LATE_MS) arrivedLate = `STOP got through at ${time}, ${(waited / 1000).toFixed(1)} s after it was pressed. Click here to dismiss.`;
  sentAt = null;
  problem = "";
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

// Under an input method, `key` is "Process".
const isEscape = event => event.key === "Escape" || (event.code === "Escape" && event.key === "Process");

function onPress(isStop) {
  lastPress = isStop ? performance.now() : -Infinity;
  if (isStop) stop();
}

// The page does not see every press. An open list keeps that of Escape, and voice or switch control can send a click alone.
function onRelease() {
  if (performance.now() - lastPress > RELEASE_MS) stop();
  lastPress = -Infinity;
}

connect();
addEventListener("keydown", event => onPress(isEscape(event)), true);
addEventListener("keyup", event => isEscape(event) && onRelease(), true);
// A press that slides off the button never becomes a click, so the press itself stops.
addEventListener("pointerdown", event => onPress(button.contains(event.target)), true);
button.onclick = onRelease;
// In full screen the browser keeps Escape, and the page sees only that full screen has ended.
addEventListener("fullscreenchange", () => document.fullscreenElement || stop());
// The browser's menu and a drag would each keep Escape too.
for (const type of ["contextmenu", "dragstart"]) addEventListener(type, event => event.preventDefault());
alarm.onclick = () => (arrivedLate = "");
setInterval(check, RETRY_MS);
