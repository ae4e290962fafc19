// The question before a loop goes to auto.

import { fillList } from "./text.js";

const dialog = document.getElementById("confirm");
let onProceed = null;

export function askBeforeAuto({ question, consequence, facts }, proceed) {
  document.getElementById("question").textContent = question;
  document.getElementById("consequence").textContent = consequence;
  fillList(document.getElementById("facts"), facts);
  onProceed = proceed;
  dialog.showModal();
}

export function withdrawQuestion() {
  dialog.close();
}

document.getElementById("cancel").addEventListener("click", withdrawQuestion);
document.getElementById("proceed").addEventListener("click", (event) => {
  if (event.detail > 1) return; // a double click on Auto must not answer its own question
  dialog.close();
  onProceed();
});
