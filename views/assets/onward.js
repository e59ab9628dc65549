// Leaves views/gate/onward.njk. Over plain HTTP browsers ignore Clear-Site-Data, so it first does that header's work.

const link = document.getElementById('onward');

/** A database that another tab holds open goes when that tab lets go of it. */
function deleteDatabase({ name }) {
  return new Promise((resolve) => {
    Object.assign(indexedDB.deleteDatabase(name), { onsuccess: resolve, onerror: resolve, onblocked: resolve });
  });
}

try {
  if ('clearsStorage' in link.dataset) {
    localStorage.clear();
    sessionStorage.clear();
    await Promise.all((await indexedDB.databases()).map(deleteDatabase));
  }
} finally {
  location.replace(link.href + location.hash);
}
