// The page's connection to the console's server. It asks for one frame at a time, and gives up on a late one.

const TIMEOUT_MS = 700;
const RETRY_MS = 400;
const SLOW_OPS = ["rewind", "save", "load"];
const waiting = new Set();
let token = "", frameTime = 0;

// When the last frame was sent, by the server's clock.
export const serverTime = () => frameTime;

export function follow(onFrame, onLost) {
  const socket = new WebSocket(`ws://${location.host}/live`);
  let asked, timer;
  const lose = () => {
    clearTimeout(timer);
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.close();
    onLost();
    setTimeout(() => follow(onFrame, onLost), RETRY_MS);
  };
  const ask = () => {
    asked = Date.now();
    clearTimeout(timer);
    timer = setTimeout(lose, TIMEOUT_MS);
    socket.send("next");
  };
  timer = setTimeout(lose, 4 * TIMEOUT_MS);
  socket.onopen = ask;
  socket.onclose = lose;
  socket.onmessage = ({data}) => {
    if (Date.now() - asked > TIMEOUT_MS) return lose(); // this page slept, and the frame is old
    const frame = JSON.parse(data);
    [token, frameTime] = [frame.token, frame.time];
    ask();
    onFrame(frame);
  };
}

// Only one of each slow action may wait. A browser allows six requests at a time, and Pause must not queue behind them.
export async function act(action) {
  if (waiting.has(action.op)) throw new Error("the previous one is still running. Wait until it ends.");
  const slow = SLOW_OPS.includes(action.op);
  if (slow) waiting.add(action.op);
  const options = {method: "POST", headers: {"X-Token": token}, body: JSON.stringify(action)};
  const response = await fetch("/action", {...options, signal: AbortSignal.timeout(slow ? 620_000 : 4000)}).catch(() => {
    throw new Error("the console's server does not answer.");
  }).finally(() => waiting.delete(action.op));
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply;
}

// Fetches a path again and again, for as long as `path()` gives one. The next is asked for only after the last.
export async function poll(path, pauseMs, onReply) {
  for (;;) {
    const wanted = !document.hidden && path();
    if (wanted) {
      onReply(await fetch(wanted, {signal: AbortSignal.timeout(4000)}).then(reply => reply.json()).catch(() => null));
    }
    await new Promise(resolve => setTimeout(resolve, pauseMs));
  }
}
