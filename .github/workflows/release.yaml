# A tag such as v0.2.0 publishes the wheel on the release's page, both images in GitHub's registry, and the manual on Pages.
name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  check:
    uses: ./.github/workflows/check.yaml

  wheel:
    needs: check
    runs-on: ubuntu-24.04
    permissions: {contents: write}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - name: Build it, and check that the tag is its version
        run: |
          pip wheel --no-deps --wheel-dir dist .
          test -f "dist/heatcast-${GITHUB_REF_NAME#v}-py3-none-any.whl"
      - run: gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes dist/*.whl constraints.txt
        env:
          GH_TOKEN: ${{ github.token }}

  images:
    needs: wheel
    runs-on: ubuntu-24.04
    permissions: {contents: read, packages: write}
    strategy:
      matrix:
        include:
          - {target: cpu, suffix: "", torch-index: "https://download.pytorch.org/whl/cpu"}
          - {target: cuda, suffix: -cuda, torch-index: ""}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - name: Make room for CUDA
        if: matrix.target == 'cuda'
        run: sudo rm -rf /usr/local/lib/android /usr/share/dotnet
      - name: Build and push
        env:
          TOKEN: ${{ github.token }}
        run: |
          image="ghcr.io/${GITHUB_REPOSITORY,,}:${GITHUB_REF_NAME#v}${{ matrix.suffix }}"
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker build --file infra/Dockerfile --target ${{ matrix.target }} \
            --build-arg "TORCH_INDEX_URL=${{ matrix.torch-index }}" --tag "$image" --push .

  manual:
    needs: wheel
    runs-on: ubuntu-24.04
    permissions: {contents: read, pages: write, id-token: write}
    environment: github-pages
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - uses: actions/setup-python@v5
        with: {python-version: "3.11"}
      - run: pip install --constraint constraints.txt mkdocs && mkdocs build
      - uses: actions/upload-pages-artifact@v3
        with: {path: site}
      - uses: actions/deploy-pages@v4
