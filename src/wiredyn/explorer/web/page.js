// The browser's end of the page. It sends what the visitor does to page.py, and puts the replies in place.
const explorer = (() => {
  const byId = (id) => document.getElementById(id)
  const all = (selector, root = document) => [...root.querySelectorAll(selector)]
  const withData = (key, value) => all(`[data-${key}]`).find((element) => element.dataset[key] === value)
  let requests = null
  let requestCount = 0
  let zoom = 1

  function send(action, name = "", text = "") {
    // The count makes each request differ from the last, so that Bokeh passes it on.
    requests.tags = [JSON.stringify([action, name, text, ++requestCount])]
    document.body.classList.add("busy")
  }

  function sendFrom(control) {
    const text = control.type === "checkbox" ? String(control.checked) : control.value
    if (control.type === "range") control.parentNode.querySelector("[type=text]").value = text
    send(control.dataset.action, control.dataset.name, text)
  }

  function onClick(event) {
    const {action, name, show, zoom: factor} = event.target.closest("button")?.dataset ?? {}
    if (action) send(action, name)
    if (show) showBox(show)
    if (factor) {
      zoom = Math.min(8, Math.max(0.4, zoom * factor))
      byId("wiring").style.setProperty("--zoom", zoom)
    }
  }

  function showBox(box) {
    const section = withData("box", box)
    if (!section) return
    byId("search").value = ""
    search()
    for (const each of all("section")) each.classList.toggle("shown", each === section)
    for (const details of all("details", section)) details.open = true
    section.scrollIntoView()
  }

  function search() {
    const words = byId("search").value.toLowerCase().split(/\s+/).filter(Boolean)
    const rows = all(".knob, .left-out")
    for (const row of rows) {
      const text = `${row.dataset.knob ?? ""} ${row.textContent}`.toLowerCase()
      row.hidden = !words.every((word) => text.includes(word))
      if (words.length && !row.hidden) row.closest("details")?.setAttribute("open", "")
    }
    for (const section of all("section")) {
      section.hidden = words.length > 0 && all(".knob", section).every((knob) => knob.hidden)
    }
    byId("no-match").hidden = !words.length || rows.some((row) => !row.hidden)
  }

  // New controls keep what was open, and the keyboard's place.
  function replacePart(id, html) {
    const part = byId(id)
    const open = all("details[open]", part).map((details) => details.dataset.key)
    const focused = part.contains(document.activeElement) ? document.activeElement : null
    part.innerHTML = html
    for (const details of all("details", part)) details.open = open.includes(details.dataset.key)
    const isSame = ({type, dataset}) =>
      type === focused.type && dataset.action === focused.dataset.action && dataset.name === focused.dataset.name
    if (focused) all("[data-action]", part).find(isSame)?.focus({preventScroll: true})
    if (id === "controls") search()
    if (id === "script") part.showModal()
  }

  function showNote(name, text, isRefusal) {
    const knob = withData("knob", name)
    if (!knob) return
    knob.querySelector(".note").textContent = text
    knob.classList.toggle("refused", isRefusal)
    if (isRefusal) knob.scrollIntoView({block: "nearest"})
  }

  function showValue(name, text) {
    const knob = withData("knob", name)
    if (!knob) return
    const [slider, field] = all("input", knob)
    slider.value = text === "inf" ? slider.max : text
    if (field !== document.activeElement) field.value = text
  }

  function save(name, text) {
    const link = document.createElement("a")
    link.href = URL.createObjectURL(new Blob([text]))
    link.download = name
    link.click()
  }

  function receive({answered, parts, address, note, moved, is_pending, description, download}) {
    const isUpToDate = answered === requestCount
    document.body.classList.toggle("busy", !isUpToDate)
    if (address !== undefined) {
      // That a slider changed nothing may no longer hold after another change.
      for (const old of all(".knob:not(.refused) .note")) old.textContent = ""
      history.replaceState(null, "", address ? `#${address}` : location.pathname)
    }
    for (const [id, html] of Object.entries(parts ?? {})) replacePart(id, html)
    if (note) showNote(...note)
    // An older answer would pull at a slider that has moved on.
    if (moved && isUpToDate) showValue(...moved)
    if (is_pending !== undefined) byId("figures").classList.toggle("pending", is_pending)
    if (description) showDescription(...description)
    if (download) save(...download)
  }

  function showDescription(box, html) {
    const details = withData("about", box)
    if (details) details.querySelector("div").innerHTML = html
  }

  function start(model) {
    requests = model
    const followsDrag = (control) => "followsDrag" in control.dataset
    const open = () => send("open", "", location.hash.slice(1))
    const describe = ({target}) => target.open && target.dataset.about && send("describe", target.dataset.about)
    document.addEventListener("click", onClick)
    document.addEventListener("input", ({target}) => followsDrag(target) && sendFrom(target))
    document.addEventListener("change", ({target}) => target.dataset.action && !followsDrag(target) && sendFrom(target))
    document.addEventListener("toggle", describe, true)
    byId("search").addEventListener("input", search)
    window.addEventListener("hashchange", open)
    open()
  }

  function disconnected() {
    const text = "The explorer has stopped. Start it again and reload: this page's address holds your settings."
    byId("message").innerHTML = `<p role="alert" class="failure">${text}</p>`
    byId("figures").classList.add("pending")
  }

  return {start, receive, disconnected}
})()
