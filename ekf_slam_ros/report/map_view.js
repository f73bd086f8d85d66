// The report's map. The rows of every layer start with a time; see map_view.py.
(() => {
  const data = JSON.parse(document.getElementById("map-data").textContent);
  const [canvas, slider, clock, play, layers] = ["map", "time", "clock", "play", "layers"].map(
    (id) => document.getElementById(id));
  const pen = canvas.getContext("2d");
  const COLORS = { odometry: "#999", GPS: "#b58900", truth: "#222", smoothed: "#6a3fb5", landmarks: "#d1495b" };
  const STATES = new Map([["moved", "#0b8793"], ["displaced", "#d90012"], ["moving", "#a023c9"], ["missing", "#666"]]);
  const SIGMAS_95 = Math.sqrt(5.991);
  const view = { x: 0, y: 0, scale: 1 };
  const shown = {};
  const occupancy = data.grid && Object.assign(new Image(), { onload: () => draw(), src: data.grid.image });
  let timer = null;

  const toScreen = (x, y) => [
    canvas.clientWidth / 2 + (x - view.x) * view.scale,
    canvas.clientHeight / 2 - (y - view.y) * view.scale,
  ];
  const until = (rows) => rows.filter((row) => row[0] <= Number(slider.value) + 1e-3);

  function fit() {
    const seen = data.changes.filter((row) => row.length > 5).map((row) => row.slice(4));
    const rows = [...data.landmarks, ...data.walls, ...seen, ...data.robots.flatMap((robot) => robot.estimate)];
    const [[left, right], [low, high]] = [1, 2].map((axis) => rows.reduce(
      ([least, most], row) => [Math.min(least, row[axis]), Math.max(most, row[axis])], [Infinity, -Infinity]));
    view.x = (left + right) / 2;
    view.y = (low + high) / 2;
    view.scale = 0.88 * Math.min(
      canvas.clientWidth / Math.max(right - left, 2), canvas.clientHeight / Math.max(high - low, 2));
    draw();
  }

  function line(rows, color, width, dashes = []) {
    pen.beginPath();
    rows.forEach((row) => pen.lineTo(...toScreen(row[1], row[2])));
    Object.assign(pen, { strokeStyle: color, lineWidth: width });
    pen.setLineDash(dashes);
    pen.stroke();
    pen.setLineDash([]);
  }

  function ellipse(x, y, [xx, xy, yy], color) {
    const mean = (xx + yy) / 2, half = Math.hypot((xx - yy) / 2, xy);
    const radii = [mean + half, mean - half].map((v) => SIGMAS_95 * view.scale * Math.sqrt(Math.max(v, 0)));
    if (!shown.ellipses || radii[0] < 1.5) return;
    pen.beginPath();
    pen.ellipse(...toScreen(x, y), ...radii, -Math.atan2(2 * xy, xx - yy) / 2, 0, 2 * Math.PI);
    Object.assign(pen, { strokeStyle: color, lineWidth: 1 });
    pen.stroke();
  }

  function dot(x, y, size, color) {
    const [u, v] = toScreen(x, y);
    pen.fillStyle = color;
    pen.fillRect(u - size / 2, v - size / 2, size, size);
  }

  function grid() {
    const rough = 110 / view.scale, decade = 10 ** Math.floor(Math.log10(rough));
    const step = decade * (rough / decade >= 5 ? 5 : rough / decade >= 2 ? 2 : 1);
    const label = (value) => String(Number(value.toPrecision(9)));
    const [across, up] = [canvas.clientWidth, canvas.clientHeight].map((size) => size / 2 / view.scale);
    for (let n = Math.ceil((view.x - across) / step); n * step < view.x + across; n++) {
      line([[0, n * step, view.y - up], [0, n * step, view.y + up]], "#eee", 1);
      pen.fillText(label(n * step), toScreen(n * step, 0)[0] + 3, canvas.clientHeight - 4);
    }
    for (let n = Math.ceil((view.y - up) / step); n * step < view.y + up; n++) {
      line([[0, view.x - across, n * step], [0, view.x + across, n * step]], "#eee", 1);
      pen.fillText(label(n * step), 4, toScreen(0, n * step)[1] - 3);
    }
  }

  function drawOccupancy() {
    const [[left, top], [right, bottom]] = data.grid.corners.map((corner) => toScreen(...corner));
    pen.imageSmoothingEnabled = right - left < occupancy.width;
    pen.drawImage(occupancy, left, top, right - left, bottom - top);
  }

  function drawLandmarks() {
    until(data.walls).forEach(([, ...ends]) => line([[0, ...ends.slice(0, 2)], [0, ...ends.slice(2)]], "#444", data.grid ? 1 : 2));
    const visible = until(data.landmarks).filter(([, x, y]) => {
      const [u, v] = toScreen(x, y);
      return u > -20 && v > -20 && u < canvas.clientWidth + 20 && v < canvas.clientHeight + 20;
    });
    const marked = new Set(shown.changes ? until(data.changes).map((row) => row[4]) : []);
    for (const [, x, y, xx, xy, yy, name] of visible) {
      dot(x, y, visible.length > 1500 ? 1.5 : data.grid ? 2.5 : 4, COLORS.landmarks);
      if (visible.length <= 40) ellipse(x, y, [xx, xy, yy], COLORS.landmarks + "70");
      if (visible.length <= 80 && !marked.has(name)) pen.fillText(name, ...toScreen(x + 5 / view.scale, y + 5 / view.scale));
    }
  }

  function drawChanges() {
    const marks = until(data.changes);
    pen.font = "bold 12px system-ui, sans-serif";
    for (const [, x, y, kind, name, ...seenAt] of marks) {
      const color = STATES.get(kind) ?? "#b36b00", [u, v] = toScreen(x, y);
      if (seenAt.length) {
        line([[0, x, y], [0, ...seenAt]], color, 2, [4, 3]);
        dot(...seenAt, 6, color);
      }
      pen.beginPath();
      pen.arc(u, v, 8, 0, 2 * Math.PI);
      Object.assign(pen, { strokeStyle: color, fillStyle: color, lineWidth: 2 });
      pen.stroke();
      if (marks.length <= 80) pen.fillText(`${name} ${kind}`.trim(), u + 11, v - 7);
    }
  }

  function drawRobot(robot) {
    if (shown.odometry) line(until(robot.odometry), COLORS.odometry, 1);
    if (shown.GPS) until(robot.GPS).forEach(([, x, y, used]) => dot(x, y, used ? 2.5 : 4, used ? COLORS.GPS : "#000"));
    if (shown.truth) line(until(robot.truth), COLORS.truth, 1, [5, 4]);
    if (shown.smoothed) line(until(robot.smoothed), COLORS.smoothed, 1);
    const rows = until(robot.estimate);
    if (!shown[robot.name || "estimate"] || !rows.length) return;
    line(rows, robot.color, 1.4);
    const every = Math.ceil(robot.estimate.length / 8);
    rows.forEach(([, x, y, , ...covariance], n) => n % every || ellipse(x, y, covariance, robot.color + "70"));
    const [, x, y, yaw, ...covariance] = rows.at(-1);
    ellipse(x, y, covariance, robot.color);
    const corner = (turn, size) => [0, x + size * Math.cos(yaw + turn) / view.scale, y + size * Math.sin(yaw + turn) / view.scale];
    line([corner(0, 12), corner(2.4, 8), corner(-2.4, 8), corner(0, 12)], "#fff", 2);
    pen.fillStyle = robot.color;
    pen.fill();
  }

  function draw() {
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    pen.scale(devicePixelRatio, devicePixelRatio);
    Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#777" });
    grid();
    if (shown.grid && occupancy.complete) drawOccupancy();
    data.robots.forEach(drawRobot);
    if (shown.landmarks) drawLandmarks();
    if (shown.changes) drawChanges();
    clock.textContent = `${Number(slider.value).toFixed(1)} s`;
  }

  function zoom(factor, u = canvas.clientWidth / 2, v = canvas.clientHeight / 2) {
    const scale = Math.min(Math.max(view.scale * factor, 1e-4), 1e5), change = 1 / view.scale - 1 / scale;
    view.x += (u - canvas.clientWidth / 2) * change;
    view.y -= (v - canvas.clientHeight / 2) * change;
    view.scale = scale;
    draw();
  }

  function togglePlay() {
    timer = timer ? clearInterval(timer) : setInterval(() => {
      slider.value = Number(slider.value) + Math.max(data.duration / 400, 0.1);
      if (Number(slider.value) >= Number(slider.max)) togglePlay();
      draw();
    }, 50);
    if (timer && Number(slider.value) >= Number(slider.max)) slider.value = 0;
    play.textContent = timer ? "Pause" : "Play";
  }

  function addLayer(name, color) {
    const label = layers.appendChild(document.createElement("label"));
    const box = Object.assign(document.createElement("input"), { type: "checkbox", checked: true, name });
    box.style.accentColor = color;
    box.onchange = () => { shown[name] = box.checked; draw(); };
    label.append(box, name);
    shown[name] = true;
  }

  data.robots.forEach((robot) => addLayer(robot.name || "estimate", robot.color));
  for (const name of ["smoothed", "odometry", "GPS", "truth"]) {
    if (data.robots.some((robot) => robot[name].length)) addLayer(name, COLORS[name]);
  }
  if (data.grid) addLayer("grid", "#555");
  addLayer("landmarks", COLORS.landmarks);
  if (data.changes.length) addLayer("changes", STATES.get("displaced"));
  addLayer("ellipses", "#555");
  slider.max = Math.ceil(data.duration * 10) / 10;
  slider.value = slider.max;
  slider.oninput = draw;
  play.onclick = togglePlay;
  document.getElementById("zoom-in").onclick = () => zoom(1.6);
  document.getElementById("zoom-out").onclick = () => zoom(1 / 1.6);
  document.getElementById("fit").onclick = canvas.ondblclick = fit;
  canvas.onwheel = (event) => {
    event.preventDefault();
    zoom(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
  };
  canvas.onpointermove = (event) => {
    if (!event.buttons) return;
    view.x -= event.movementX / view.scale;
    view.y += event.movementY / view.scale;
    draw();
  };
  addEventListener("resize", draw);
  fit();
})();
